/* All that a call remembers, named as in the Python states, and the room in which a step works. */
#ifndef DIFFAEC_CALL_H
#define DIFFAEC_CALL_H

#include "model.h"

/* The rows of `Work.input`: this block's signals, and the microphone with any offset still in it. */
enum { MIC_INPUT, FAR_INPUT, SIDE_INPUT, RECORDED, INPUTS };
/* The rows of `Work.frames` and `Work.spectra`. Neighbours are transformed together, one in each lane. */
enum {
    MIC,
    FAR_END,
    ALIGNED,
    LEADER,
    SOUND,
    SECOND,
    SHAPE,
    OWN = SHAPE + SHAPES,
    DIFFERENCE,
    ERROR_ROW,
    CLEANED,
    ECHO_ONLY,
    SIDE_ALIGNED,
    SIDE_LEADER,
    SIDE_SOUND,
    SIGNALS
};
/* The rows of `Work.powers`. */
enum {
    ERROR_POWER,
    MIC_POWER,
    ECHO_POWER,
    RESIDUAL_POWER,
    ALIGNED_POWER,
    LEADER_POWER,
    WITH_MIC,
    WITH_ERROR,
    EXPECTED_POWER,
    NOISE_POWER = EXPECTED_POWER + REFERENCES,
    FAR_POWER,
    MISSED_POWER,
    MASK,
    ECHO_ONLY_MASK,
    POWERS
};
/* The rows of `Work.steering`, from `control.Controls` on. */
enum {
    NEAR_FACTOR,
    ERROR_FACTOR,
    MOVEMENT_FACTOR,
    INNOVATION_FACTOR,
    OBSERVATION,
    UNEXPLAINED,
    SPARE,
    PATH_POWER,
    TURN,
    STEERING
};

typedef struct {
    Grid input, unused_result;
    Grid far_frame; /* as aligned, with no window or curve */
    float credit, inverse_levels[3];
    int leader, is_muted;
    Grid frames, transform, echo, powers, steering;
    Spectra spectra, before, white, slide, phasors;
    Grid shapes, per_delay, leads, cues, far_bands;
    Grid in_bands, features, encoded, gates, decoded, per_band, channels[2];
    Grid tokens, normed, projected, grouped, token_gates[2], integers;
} Work;

typedef struct {
    char name[48];
    Grid *grid;
    int shape[3];
    float first;
} Field;

struct diffaec_call {
    const diffaec_model *model;
    int comfort_noise, is_linear;
    float room_share; /* the noise reduction, as an amplitude */
    float *record;    /* where to write what the network is shown next, if anywhere */

    STATE_MEMBERS
    Work work;

    Field fields[MOST_FIELDS];
    int field_count;
    Arena arena;
    void *allocation;
};

/* The row of the mask that steers the filter. */
static inline int steering_mask(const diffaec_call *call) {
    return call->model->config.two_results ? ECHO_ONLY_MASK : MASK;
}

/* One block, from each of the far end's channels, whose samples lie `stride` apart. Denormals must be flushed. */
void diffaec_advance(diffaec_call *call, const float *mic, const float *const far_end[2], int stride, float *out);

/* Of the block whose result is `out`. A model with one result has only that. */
static inline const float *latest_echo_only(const diffaec_call *call, const float *out) {
    return call->model->config.two_results && !call->is_linear ? call->result.two_results.echo_only.data : out;
}

/* For Python, and not part of the interface: `diffaec_process_with_error`, which also writes that result. */
DIFFAEC_API void diffaec_process_in_detail(diffaec_call *call, const float *mic, const float *far_end, float *out,
                                           float *error, float *echo_only, size_t blocks);

/* For the trainer, and not part of the interface: `diffaec_process`, which also writes the OBSERVED_ARRAYS of each
 * block. */
DIFFAEC_API void diffaec_observe(diffaec_call *call, const float *mic, const float *far_end, float *out, float *record,
                                 size_t blocks);

#endif
