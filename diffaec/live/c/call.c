/* A call's memory, its state as named arrays, and the loop over blocks. */
#include "call.h"
#include "earlier/state_names.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "samples.h"

/* A part of the state, of up to three dimensions. The last that is not 0 is the grid's columns. */
static void keep(diffaec_call *call, Grid *grid, const char *name, int layer, float first, int a, int b, int c) {
    Field *field = &call->fields[call->field_count++];
    *field = (Field){"", grid, {a, b, c}, first};
    snprintf(field->name, sizeof field->name, layer < 0 ? "%s" : "%s%d", name, layer);
    *grid = take_grid(&call->arena, c ? a * b : b ? a : 1, c ? c : b ? b : a);
}

static void lay_out_state(diffaec_call *call, const Config *config) {
#define ONE(member, name, present, ...) \
    if (present) keep(call, &call->member, name, -1, __VA_ARGS__);
#define LAYERS(member, name, present, ...) \
    COUNT (layer, present ? config->layers : 0) keep(call, &call->member[layer], name, layer, __VA_ARGS__);
    STATE_ARRAYS(ONE, LAYERS)
}

/* A convolution reads zeros to either side of each row. */
static void lay_out_channels(Work *work, const Config *config, int features, Arena *arena) {
    int rows = round_up(most(features, config->channels), TILE_CHANNELS);
    COUNT (i, 2) work->channels[i] = take_grid(arena, rows, round_up(config->bins, TILE_BINS) + 2 * WIDEST);
}

static void lay_out_band_work(Work *work, const diffaec_model *model, Arena *arena) {
    const Config *config = &model->config;
    work->features = take_grid(arena, 1, model->band.encode.inputs);
    work->encoded = take_grid(arena, 2, round_up(config->width, PANEL));
    work->gates = take_grid(arena, 2, round_up(3 * config->width, PANEL) + WIDEST);
    work->decoded = take_grid(arena, 1, round_up(model->band.decode.outputs, PANEL) + WIDEST);
    work->per_band = take_grid(arena, 2 + BAND_POSTFILTER_RATIOS, config->bins);
    lay_out_channels(work, config, model->band.refiner[0].inputs, arena);
}

/* Products run over whole tiles, so each grid has rows and columns to spare. */
static void lay_out_token_work(Work *work, const diffaec_model *model, Arena *arena) {
    const Config *config = &model->config;
    int rows = config->tokens + WIDEST, columns = round_up(config->width, INTEGER_PANEL) + TILE_OUTPUTS;
    int widest = region(config, REGIONS - 1).size * most(BIN_FEATURES_COUNT, config->channels);
    work->tokens = take_grid(arena, rows, columns);
    work->normed = take_grid(arena, rows, columns);
    work->projected = take_grid(arena, rows, columns);
    work->grouped = take_grid(arena, rows, widest + TILE_OUTPUTS);
    COUNT (i, 2) work->token_gates[i] = take_grid(arena, rows, round_up(3 * config->width, INTEGER_PANEL));
    work->integers = take_grid(arena, rows, most(widest, config->width) / 2 + 2 * WIDEST);
    work->features = take_grid(arena, 1, round_up(rows * TOKEN_NETWORK_SUMMARY_CHANNELS, PANEL));
    work->gates = take_grid(arena, 2, round_up(3 * config->summary_width, PANEL) + WIDEST);
    work->per_band = take_grid(arena, 2, config->tokens);
    work->phasors = take_spectra(arena, BIN_FEATURES_PHASORS, config->bins);
    lay_out_channels(work, config, BIN_FEATURES_COUNT, arena);
}

static void lay_out_work(Work *work, const diffaec_model *model, Arena *arena) {
    const Config *config = &model->config;
    int bins = model->config.bins;
    work->input = take_grid(arena, INPUTS, config->block);
    work->unused_result = take_grid(arena, 1, config->block);
    work->frames = take_grid(arena, SIGNALS, 2 * config->block);
    work->transform = take_fourier_room(arena, config->block);
    work->far_frame = take_grid(arena, 1, 2 * config->block);
    work->echo = take_grid(arena, 1, config->block);
    work->powers = take_grid(arena, POWERS, bins);
    work->steering = take_grid(arena, STEERING, bins);
    work->spectra = take_spectra(arena, SIGNALS, bins);
    work->before = take_spectra(arena, config->all_partitions, bins);
    work->white = take_spectra(arena, 2, model->config.probes);
    work->slide = take_spectra(arena, 1, bins);
    work->shapes = take_grid(arena, 2, model->config.probes);
    work->per_delay = take_grid(arena, 6, config->delay_blocks);
    work->leads = take_grid(arena, 1, 1 + LEADS);
    work->cues = take_grid(arena, 1, CUES + MORE_CUES);
    work->far_bands = take_grid(arena, 2, config->bands);
    work->in_bands = take_grid(arena, 3, config->bands);
    (config->token_network ? lay_out_token_work : lay_out_band_work)(work, model, arena);
}

static void lay_out(diffaec_call *call) {
    call->field_count = 0;
    lay_out_state(call, &call->model->config);
    lay_out_work(&call->work, call->model, &call->arena);
}

diffaec_call *diffaec_call_new(const diffaec_model *model) {
    diffaec_call *call = calloc(1, sizeof *call);
    if (!call) return NULL;
    call->model = model, call->comfort_noise = 1;
    diffaec_noise_reduction(call, CONFIG_NOISE_REDUCTION_DB);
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
    COUNT (index, call->field_count) {
        const Field *field = &call->fields[index];
        COUNT (i, field->first ? field->grid->rows : 0)
            COUNT (k, field->grid->columns) row(field->grid, i)[k] = field->first;
    }
}

size_t diffaec_call_bytes(const diffaec_call *call) { return sizeof *call + call->arena.used; }
void diffaec_comfort_noise(diffaec_call *call, int on) { call->comfort_noise = on; }
void diffaec_linear_output(diffaec_call *call, int on) { call->is_linear = on; }

int diffaec_noise_reduction(diffaec_call *call, double db) {
    if (!call->model->config.two_results || !(db >= 0)) return -1;
    call->room_share = (float)pow(10, -db / 20);
    return 0;
}

double diffaec_speech_probability(const diffaec_call *call) {
    return call->model->config.two_results ? *call->result.two_results.speech_probability.data : NAN;
}

static const Field *field_at(const diffaec_call *call, int index) {
    return index >= 0 && index < call->field_count ? &call->fields[index] : NULL;
}

const char *diffaec_state_field(const diffaec_call *call, int index, int shape[3]) {
    const Field *field = field_at(call, index);
    if (field) memcpy(shape, field->shape, sizeof field->shape);
    return field ? field->name : NULL;
}

int diffaec_state_index(const diffaec_call *call, const char *name) {
    char present[128];
    present_name(name, present, sizeof present);
    COUNT (index, call->field_count)
        if (!strcmp(call->fields[index].name, present)) return index;
    return -1;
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

void diffaec_advance(diffaec_call *call, const float *mic, const float *const far_end[2], int stride, float *out) {
    int block = call->model->config.block;
    take_in(row(&call->work.input, MIC_INPUT), mic, block, 1);
    COUNT (i, call->model->config.far_channels)
        take_in(row(&call->work.input, FAR_INPUT + i), far_end[i], block, stride);
    float *result = call->is_linear ? call->work.unused_result.data : out;
    if (call->is_linear) copy(out, call->error.data, block);
    call->model->routines->step(call, result);
    /* Only a damaged state or absurd weights lead here, but NaN would then stay for good. */
    int broken = 0;
    COUNT (i, block) broken |= !(fabsf(result[i]) + fabsf(out[i]) < 1e30f);
    if (broken) diffaec_call_reset(call), clear(out, block);
}

void diffaec_process(diffaec_call *call, const float *mic, const float *far_end, float *out, size_t blocks) {
    int block = call->model->config.block, channels = call->model->config.far_channels;
    uint64_t mode = flush_denormals();
    for (; blocks; blocks--, mic += block, far_end += block * channels, out += block)
        diffaec_advance(call, mic, (const float *[]){far_end, far_end + 1}, channels, out);
    set_float_mode(mode);
}

void diffaec_process_in_detail(diffaec_call *call, const float *mic, const float *far_end, float *out, float *error,
                               float *echo_only, size_t blocks) {
    size_t block = call->model->config.block;
    for (size_t at = 0; at < blocks * block; at += block) {
        diffaec_process(call, mic + at, far_end + at * call->model->config.far_channels, out + at, 1);
        copy(error + at, call->error.data, (int)block);
        if (echo_only) copy(echo_only + at, latest_echo_only(call, out + at), (int)block);
    }
}

void diffaec_process_with_error(diffaec_call *call, const float *mic, const float *far_end, float *out, float *error,
                                size_t blocks) {
    diffaec_process_in_detail(call, mic, far_end, out, error, NULL, blocks);
}

void diffaec_observe(diffaec_call *call, const float *mic, const float *far_end, float *out, float *record,
                     size_t blocks) {
    call->record = record;
    diffaec_process(call, mic, far_end, out, blocks);
    call->record = NULL;
}
