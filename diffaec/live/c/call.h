/* All that a call remembers, named as in the Python states, and the room in which a step works. */
#ifndef DIFFAEC_CALL_H
#define DIFFAEC_CALL_H

#include "model.h"

#define UNSEEN 1e20f

typedef struct {
    Spectra spectra, cross;
    Grid chance;
} Correlator;

typedef struct {
    Grid centres, far_shapes, products, energies, far_bands;
} EnvelopeState;

typedef struct {
    Grid far_blocks, levels, peak, streak, scores;
    Correlator forward, reverse;
    EnvelopeState shapes;
} DelayState;

typedef struct {
    Spectra far_end, weights;
    Grid uncertainty, precision;
} FilterState;

typedef struct {
    Grid peak, weights, precision, unsolved;
    Spectra spectra;
} LoudspeakerState;

typedef struct {
    Spectra lag;
    Grid moments;
} SlowState;

typedef struct {
    Grid levels, moments, kept, removed, hidden[MOST_LAYERS], memory;
} BandState;

typedef struct {
    Grid held, shares;
} HoleState;

typedef struct {
    Grid references, explaining, removed;
} LeakageState;

typedef struct {
    Grid level, least, least_before, age;
} FloorState;

typedef struct {
    Grid level, quiet, age, score, last, habit, busy;
} ReplyState;

/* The rows of `Work.frames` and `Work.spectra`. Neighbours are transformed together, one in each lane. */
enum { MIC, FAR_END, ALIGNED, LEADER, SOUND, SHAPE, OWN = SHAPE + SHAPES, DIFFERENCE, ERROR_ROW, CLEANED, SIGNALS };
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
    Grid input;     /* this block of the microphone and the far end */
    Grid far_frame; /* as aligned, with no window or curve */
    float credit;
    Grid frames, transform, echo, powers, steering;
    Spectra spectra, before, white, slide;
    Grid shapes, per_delay, leads, cues, far_bands;
    Grid in_bands, features, encoded, gates, decoded, per_band, channels[2];
} Work;

enum { MOST_FIELDS = 96 };

typedef struct {
    char name[48];
    Grid *grid;
    int shape[3];
} Field;

struct diffaec_call {
    const diffaec_model *model;
    int comfort_noise;

    Grid mic, error, overlap, played, seeds, talker;
    DelayState delay;
    FilterState filter;
    Grid drift, mean_error_power, mic_peak, far_peak;
    LoudspeakerState loudspeaker;
    SlowState slow;
    BandState postfilter;
    HoleState holes;
    LeakageState leakage;
    ReplyState replies;
    FloorState floor;
    Work work;

    Field fields[MOST_FIELDS];
    int field_count;
    Arena arena;
    void *allocation;
};

#endif
