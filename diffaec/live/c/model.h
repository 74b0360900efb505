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
/* A vector of integers is scaled to this length. The product of two then fits 32 bits, whatever their size. */
enum { INTEGER_NORM = 32700, INTEGER_PANEL = 32 };

/* Weights lie in the order in which they are read: (panel, input, output in the panel). They stay in float16 if
 * the file has them so, since their cost is in reading them. With `scales`, they are 16-bit integers instead:
 * (panel, pair of inputs, output in the panel, input in the pair). See networks/integer_product.h. */
typedef struct {
    int inputs, outputs, half;
    void *weights;
    float *bias, *scales;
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

/* For real transforms of 2 `half` samples. */
typedef struct {
    int half, step;
    const float *turns;      /* cos and sin of -pi k / half at every `step`-th pair, for k under 2 half */
    const float *lane_turns; /* likewise of k times each lane's number, for k up to half */
} Fourier;

/* All that is compiled once for each kind of vector. See routines.h. */
typedef struct {
    const char *instructions;
    void (*step)(diffaec_call *call, float *out);
    void (*run)(diffaec_stream *stream, const float *mic, int samples, const float *far_end, int frames, float *out);
    void (*take)(diffaec_stream *stream, const float *mic, int samples, float *far_end, int frames);
    int (*echo_delay)(diffaec_call *call);
} Routines;
extern const Routines diffaec_plain, diffaec_avx2, diffaec_avx512, diffaec_neon;

struct diffaec_model {
    Config config;
    const Routines *routines;
    void *allocation;

    BandNetwork band;
    TokenNetwork token;
    float *decay_profile;

    Grid window;
    Fourier fourier;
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

void diffaec_derive_sizes(Config *config);
void diffaec_lay_out_tables(diffaec_model *model, Arena *arena);
Fourier diffaec_lay_out_fourier(Arena *arena, int half);
/* framing.Stft's root of a Hann window. Its squares overlap to one. */
Grid diffaec_lay_out_window(Arena *arena, int half);
static inline Grid take_fourier_room(Arena *arena, int half) {
    return take_grid(arena, 2, 2 * WIDEST * round_up(half + 1, WIDEST));
}

/* For tests and benchmarks, and not part of the interface: "avx2" keeps a new model from using AVX-512. */
DIFFAEC_API void diffaec_model_limit(diffaec_model *model, const char *instructions);

#endif
