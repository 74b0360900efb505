/* A call's memory, its state as named arrays, and the loop over blocks. */
#include "call.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#define LOUDEST 1e6f

/* A part of the state, of up to three dimensions. The last that is not 0 is the grid's columns. */
static void keep(diffaec_call *call, Grid *grid, const char *name, const char *ending, int a, int b, int c) {
    Field *field = &call->fields[call->field_count++];
    *field = (Field){"", grid, {a, b, c}};
    snprintf(field->name, sizeof field->name, "%s%s", name, ending);
    *grid = take_grid(&call->arena, c ? a * b : b ? a : 1, c ? c : b ? b : a);
}

static void keep_real(diffaec_call *call, Grid *grid, const char *name, int a, int b) {
    keep(call, grid, name, "", a, b, 0);
}

static void keep_complex(diffaec_call *call, Spectra *spectra, const char *name, int a, int b, int c) {
    keep(call, &spectra->real, name, ".real", a, b, c);
    keep(call, &spectra->imag, name, ".imag", a, b, c);
}

static void lay_out_delay(diffaec_call *call, const Config *config, int probes) {
    DelayState *delay = &call->delay;
    int delays = config->delay_blocks;
    keep_real(call, &delay->far_blocks, "delay.far_blocks", delays + 1, config->block);
    keep_real(call, &delay->levels, "delay.levels", 2, probes);
    keep_complex(call, &delay->forward.spectra, "delay.far_spectra", delays, probes, 0);
    keep_complex(call, &delay->forward.cross, "delay.cross", delays, probes, 0);
    keep_real(call, &delay->forward.chance, "delay.chance", delays, 0);
    keep_real(call, &delay->peak, "delay.peak", 1, 0);
    keep_real(call, &delay->streak, "delay.streak", 1, 0);
    keep_real(call, &delay->scores, "delay.scores", 2, 0);
    if (!config->envelopes) return;
    keep_real(call, &delay->shapes.centres, "delay.shapes.centres", 2, probes);
    keep_real(call, &delay->shapes.far_shapes, "delay.shapes.far_shapes", delays, probes);
    keep_real(call, &delay->shapes.products, "delay.shapes.products", 2, delays);
    keep_real(call, &delay->shapes.energies, "delay.shapes.energies", 2, delays);
    keep_real(call, &delay->shapes.far_bands, "delay.shapes.far_bands", delays, config->bands);
    keep_complex(call, &delay->reverse.spectra, "delay.reverse.spectra", 1 + LEADS, probes, 0);
    keep_complex(call, &delay->reverse.cross, "delay.reverse.cross", 1 + LEADS, probes, 0);
    keep_real(call, &delay->reverse.chance, "delay.reverse.chance", 1 + LEADS, 0);
    keep_real(call, &call->played, "played", config->bands, 0);
}

static void lay_out_adaptive(diffaec_call *call, const Config *config, int bins) {
    int partitions = config->partitions;
    keep_complex(call, &call->filter.far_end, "adaptive.filter.far", partitions, bins, 0);
    keep_complex(call, &call->filter.weights, "adaptive.filter.weights", partitions, bins, 0);
    keep_real(call, &call->filter.uncertainty, "adaptive.filter.uncertainty", partitions, bins);
    keep_real(call, &call->filter.precision, "adaptive.filter.precision", bins, 0);
    keep_real(call, &call->drift, "adaptive.drift", 1, 0);
    keep_real(call, &call->mean_error_power, "adaptive.mean_error_power", bins, 0);
    keep_real(call, &call->mic_peak, "adaptive.mic_peak", bins, 0);
    keep_real(call, &call->far_peak, "adaptive.far_peak", bins, 0);
    if (config->loudspeaker) {
        LoudspeakerState *curve = &call->loudspeaker;
        int count = partitions < CURVE_PARTITIONS ? partitions : CURVE_PARTITIONS;
        keep_real(call, &curve->peak, "adaptive.loudspeaker.peak", 1, 0);
        keep_complex(call, &curve->spectra, "adaptive.loudspeaker.spectra", count, SHAPES, bins);
        keep_real(call, &curve->weights, "adaptive.loudspeaker.weights", SHAPES, 0);
        keep_real(call, &curve->precision, "adaptive.loudspeaker.precision", SHAPES, SHAPES);
        keep_real(call, &curve->unsolved, "adaptive.loudspeaker.unsolved", SHAPES, 0);
    }
    if (config->holes) {
        keep_real(call, &call->holes.held, "holes.held", bins, 0);
        keep_real(call, &call->holes.shares, "holes.shares", partitions, 1);
    }
    if (config->slow_memory) {
        keep_complex(call, &call->slow.lag, "adaptive.slow.lag", partitions, bins, 0);
        keep_real(call, &call->slow.moments, "adaptive.slow.moments", 2, bins);
    }
}

static void lay_out_postfilter(diffaec_call *call, const Config *config, int bins) {
    BandState *state = &call->postfilter;
    keep_real(call, &state->levels, "postfilter.levels", 3, 1);
    keep_real(call, &state->moments, "postfilter.moments", 4, bins);
    keep_real(call, &state->kept, "postfilter.kept", bins, 0);
    keep_real(call, &state->removed, "postfilter.removed", bins, 0);
    COUNT (layer, config->layers) {
        char number[12];
        snprintf(number, sizeof number, "%d", layer);
        keep(call, &state->hidden[layer], "postfilter.hidden.", number, config->width, 0, 0);
    }
    keep_real(call, &state->memory, "postfilter.memory", MEMORIES, bins);
    if (config->leakage) {
        keep_real(call, &call->leakage.references, "leakage.references", REFERENCES, bins);
        keep_real(call, &call->leakage.explaining, "leakage.explaining", REFERENCES, bins);
        keep_real(call, &call->leakage.removed, "leakage.removed", 1, bins);
    }
    if (config->replies) {
        keep_real(call, &call->replies.level, "replies.level", 1, 0);
        keep_real(call, &call->replies.quiet, "replies.quiet", 1, 0);
        keep_real(call, &call->replies.age, "replies.age", 1, 0);
        keep_real(call, &call->replies.score, "replies.score", 1, 0);
        keep_real(call, &call->replies.last, "replies.last", 1, 0);
        keep_real(call, &call->replies.habit, "replies.habit", 1, 0);
        keep_real(call, &call->replies.busy, "replies.busy", 1, 0);
    }
    if (config->leakage || config->comfort_noise || config->kept_noise) {
        keep_real(call, &call->floor.level, "floor.level", bins, 0);
        keep_real(call, &call->floor.least, "floor.least", bins, 0);
        keep_real(call, &call->floor.least_before, "floor.least_before", bins, 0);
        keep_real(call, &call->floor.age, "floor.age", 1, 0);
    }
    if (config->comfort_noise) keep_real(call, &call->seeds, "seeds", bins, 0);
    if (config->kept_noise) keep_real(call, &call->talker, "talker", 1, 0);
}

static void lay_out_work(Work *work, const diffaec_model *model, Arena *arena) {
    const Config *config = &model->config;
    int bins = model->bins;
    work->input = take_grid(arena, 2, config->block);
    work->frames = take_grid(arena, SIGNALS, 2 * config->block);
    work->transform = take_grid(arena, 2, 2 * WIDEST * round_up(bins, WIDEST));
    work->far_frame = take_grid(arena, 1, 2 * config->block);
    work->echo = take_grid(arena, 1, config->block);
    work->powers = take_grid(arena, POWERS, bins);
    work->steering = take_grid(arena, STEERING, bins);
    work->spectra = take_spectra(arena, SIGNALS, bins);
    work->before = take_spectra(arena, config->partitions, bins);
    work->white = take_spectra(arena, 2, model->probes);
    work->slide = take_spectra(arena, 1, bins);
    work->shapes = take_grid(arena, 2, model->probes);
    work->per_delay = take_grid(arena, 5, config->delay_blocks);
    work->leads = take_grid(arena, 1, 1 + LEADS);
    work->cues = take_grid(arena, 1, CUES + MORE_CUES);
    work->far_bands = take_grid(arena, 2, config->bands);
    work->in_bands = take_grid(arena, 3, config->bands);
    work->features = take_grid(arena, 1, model->encode.inputs);
    work->encoded = take_grid(arena, 2, round_up(config->width, PANEL));
    work->gates = take_grid(arena, 2, round_up(3 * config->width, PANEL) + WIDEST);
    work->decoded = take_grid(arena, 1, round_up(model->decode.outputs, PANEL) + WIDEST);
    work->per_band = take_grid(arena, 2 + RATIOS, bins);
    /* A convolution reads zeros to either side of each row. */
    int rows = model->refiner[0].inputs > config->channels ? model->refiner[0].inputs : config->channels;
    COUNT (i, 2)
        work->channels[i] = take_grid(arena, round_up(rows, TILE_CHANNELS), round_up(bins, TILE_BINS) + 2 * WIDEST);
}

static void lay_out(diffaec_call *call) {
    const diffaec_model *model = call->model;
    call->field_count = 0;
    keep_real(call, &call->mic, "mic", model->config.block, 0);
    keep_real(call, &call->error, "error", model->config.block, 0);
    keep_real(call, &call->overlap, "overlap", model->config.block, 0);
    lay_out_delay(call, &model->config, model->probes);
    lay_out_adaptive(call, &model->config, model->bins);
    lay_out_postfilter(call, &model->config, model->bins);
    lay_out_work(&call->work, model, &call->arena);
}

diffaec_call *diffaec_call_new(const diffaec_model *model) {
    diffaec_call *call = calloc(1, sizeof *call);
    if (!call) return NULL;
    call->model = model, call->comfort_noise = 1;
    lay_out(call);
    call->allocation = malloc(call->arena.used + ALIGNMENT);
    if (!call->allocation) return free(call), NULL;
    call->arena = (Arena){aligned(call->allocation), 0};
    lay_out(call);
    diffaec_call_reset(call);
    return call;
}

void diffaec_call_free(diffaec_call *call) {
    if (call) free(call->allocation);
    free(call);
}

void diffaec_call_reset(diffaec_call *call) {
    memset(call->arena.memory, 0, call->arena.used);
    COUNT (k, call->floor.least.columns) call->floor.least.data[k] = call->floor.least_before.data[k] = UNSEEN;
}

size_t diffaec_call_bytes(const diffaec_call *call) { return sizeof *call + call->arena.used; }
void diffaec_comfort_noise(diffaec_call *call, int on) { call->comfort_noise = on; }

static const Field *field_at(const diffaec_call *call, int index) {
    return index >= 0 && index < call->field_count ? &call->fields[index] : NULL;
}

const char *diffaec_state_field(const diffaec_call *call, int index, int shape[3]) {
    const Field *field = field_at(call, index);
    if (field) memcpy(shape, field->shape, sizeof field->shape);
    return field ? field->name : NULL;
}

void diffaec_state_get(const diffaec_call *call, int index, float *values) {
    const Field *field = field_at(call, index);
    COUNT (i, field ? field->grid->rows : 0)
        copy(values + (size_t)i * field->grid->columns, row(field->grid, i), field->grid->columns);
}

void diffaec_state_set(diffaec_call *call, int index, const float *values) {
    const Field *field = field_at(call, index);
    COUNT (i, field ? field->grid->rows : 0)
        copy(row(field->grid, i), values + (size_t)i * field->grid->columns, field->grid->columns);
}

/* States decay towards zero, and many processors are slow on the last numbers before it. */
#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
#define FLUSH_DENORMALS 0x8040
static uint64_t float_mode(void) { return _mm_getcsr(); }
static void set_float_mode(uint64_t mode) { _mm_setcsr((unsigned)mode); }
#elif defined(HAS_NEON)
#define FLUSH_DENORMALS (1 << 24)
static uint64_t float_mode(void) {
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}
static void set_float_mode(uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode)); }
#else
#define FLUSH_DENORMALS 0
static uint64_t float_mode(void) { return 0; }
static void set_float_mode(uint64_t mode) { (void)mode; }
#endif

static void take_in(float *to, const float *samples, int count) {
    COUNT (i, count) to[i] = fabsf(samples[i]) <= LOUDEST ? samples[i] : 0;
}

void diffaec_process(diffaec_call *call, const float *mic, const float *far_end, float *out, size_t blocks) {
    int block = call->model->config.block;
    uint64_t mode = float_mode();
    set_float_mode(mode | FLUSH_DENORMALS);
    for (; blocks; blocks--, mic += block, far_end += block, out += block) {
        take_in(row(&call->work.input, 0), mic, block);
        take_in(row(&call->work.input, 1), far_end, block);
        call->model->step(call, out);
        /* Only a damaged state or absurd weights lead here, but NaN would then stay for good. */
        int broken = 0;
        COUNT (i, block) broken |= !(fabsf(out[i]) < 1e30f);
        if (broken) diffaec_call_reset(call), clear(out, block);
    }
    set_float_mode(mode);
}

void diffaec_process_with_error(diffaec_call *call, const float *mic, const float *far_end, float *out, float *error,
                                size_t blocks) {
    size_t block = call->model->config.block;
    for (size_t at = 0; at < blocks * block; at += block) {
        diffaec_process(call, mic + at, far_end + at, out + at, 1);
        copy(error + at, call->error.data, (int)block);
    }
}
