/* A model as the step reads it: its config, its weights and its tables. */
#ifndef DIFFAEC_MODEL_H
#define DIFFAEC_MODEL_H

#include "diffaec.h"
#include "grid.h"

#include "generated/config.h"
#include "generated/constants.h"
#include "generated/state.h"

#if defined(__GNUC__) && defined(__x86_64__)
#define HAS_AVX2
#elif defined(__GNUC__) && defined(__aarch64__)
#define HAS_NEON
#endif

#define PI 3.14159265358979323846

enum { CONTROLS = 4, EXPECTED = REFERENCES + 1, REGIONS = 3 };
/* So many outputs of a dense layer, and channels and bins of a convolution, are summed at once. */
enum { PANEL = 64, TILE_CHANNELS = 4, TILE_BINS = 3 * WIDEST };
/* And so many rows and outputs of a dense layer over the tokens. */
enum { TILE_ROWS = 4, TILE_OUTPUTS = 2 * WIDEST };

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

typedef struct {
    Dense from_input, from_hidden;
} Gru;

typedef struct {
    float *weight, *bias;
} Norm;

/* The members of these are named as in Python. */
typedef struct {
    Dense encode, decode;
    Gru gru[MOST_LAYERS];
    Convolution refiner[3];
} BandNetwork;

typedef struct {
    Norm mix_norm, gru_norm;
    Dense project;
    Gru gru;
    float *mix;
} TokenLayer;

typedef struct {
    Dense encode[REGIONS], side, gather, deal, widen, decode[REGIONS], steer;
    float *position;
    TokenLayer layers[MOST_LAYERS];
    Gru summary;
    Norm norm;
    Convolution own, out;
} TokenNetwork;

typedef void Step(diffaec_call *call, float *out);
Step diffaec_step_plain, diffaec_step_avx2, diffaec_step_neon;

struct diffaec_model {
    Config config;
    Step *step;
    const char *instructions;
    void *allocation;

    BandNetwork band;
    TokenNetwork token;
    float *decay_profile;

    Grid window;
    Grid turns;       /* cos and sin of -pi k / block, for k under 2 block */
    Grid frequencies; /* radians per sample */
    Grid increments;  /* of the comfort noise's generator */
    Grid triangles;   /* (bands, bins) */
    Band *bands;
    Grid bands_to_tokens;
};

static inline int first_probe(const Config *config) { return config->block / 32; }

/* token_network.regions, with where each begins. */
typedef struct {
    int tokens, size, first_token, first_bin;
} Region;

static inline Region region(const Config *config, int index) {
    int least = config->tokens / 4;
    return (Region){index ? least : 2 * least, TOKEN_BINS << index, index ? (1 + index) * least : 0,
                    index * config->block / 4};
}

void diffaec_lay_out_tables(diffaec_model *model, Arena *arena);

#endif
