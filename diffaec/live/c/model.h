/* A model as the step reads it: its config, its weights and its tables. */
#ifndef DIFFAEC_MODEL_H
#define DIFFAEC_MODEL_H

#include "diffaec.h"
#include "grid.h"

#if defined(__GNUC__) && defined(__x86_64__)
#define HAS_AVX2
#elif defined(__GNUC__) && defined(__aarch64__)
#define HAS_NEON
#endif

#define PI 3.14159265358979323846

/* The sizes that the modules of the same names define in Python. */
enum { CUES = 5, MORE_CUES = 8, LEADS = 6, SHAPES = 4, CURVE_PARTITIONS = 3, REFERENCES = 3 };
enum { RATIOS = 6, HINTS = 4, CONTROLS = 4, MEMORIES = 4, EXPECTED = REFERENCES + 1, MOST_LAYERS = 16 };
/* So many outputs of a dense layer, and channels and bins of a convolution, are summed at once. */
enum { PANEL = 64, TILE_CHANNELS = 4, TILE_BINS = 3 * WIDEST };

/* DeviceConfig. */
typedef struct {
    int block, partitions, delay_blocks, bands, width, layers, channels;
    int learned_control, guard, give_back, loudspeaker, declip, envelopes, leakage, holes, replies;
    double transition, drift_gain, slow_memory, comfort_noise, kept_noise;
} Config;

/* Weights lie in the order in which they are read: (panel, input, output in the panel). They stay in float16 if
 * the file has them so, since their cost is in reading them. */
typedef struct {
    int inputs, outputs, half;
    void *weights;
    float *bias;
} Dense;

/* Likewise (tile, input, tap, channel in the tile). */
typedef struct {
    int inputs, outputs, taps, dilation;
    float *weights, *bias;
} Convolution;

typedef struct {
    int first, end; /* bins; the first is a multiple of WIDEST */
    float scale;    /* one over the sum of its triangle */
} Band;

typedef void Step(diffaec_call *call, float *out);
Step diffaec_step_plain, diffaec_step_avx2, diffaec_step_neon;

struct diffaec_model {
    Config config;
    int bins, probes;
    Step *step;
    const char *instructions;
    void *allocation;

    Dense encode, from_input[MOST_LAYERS], from_hidden[MOST_LAYERS], decode;
    Convolution refiner[3];
    float *decay_profile;

    Grid window;
    Grid turns;       /* cos and sin of -pi k / block, for k under 2 block */
    Grid frequencies; /* radians per sample */
    Grid increments;  /* of the comfort noise's generator */
    Grid triangles;   /* (bands, bins) */
    Band *bands;
};

static inline int first_probe(const Config *config) { return config->block / 32; }

void diffaec_lay_out_tables(diffaec_model *model, Arena *arena);

#endif
