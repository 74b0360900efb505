/* From a model file's bytes to a model. See models/model_file.py. */
#include <stdio.h>

#include "model.h"
#include "storage/tensor_file.h"

#ifdef HAS_AVX2
#include <cpuid.h>
#endif

/* Of the equations in this folder. Raise it only once they follow those of the same revision in Python. */
enum { REVISION = 1 };
#define NO_MODEL "is damaged: its config and weights do not make a model"

typedef struct {
    TensorFile file;
    Text fields;
    int fields_read, tensors_read, failed, keeps_half, has_integers;
    Arena arena;
    char name[96];
} Reader;

/* A field that is left out has its default, as in files from before it existed. */
static double real_field(Reader *reader, const char *name, double fallback, double low, double high) {
    Text text = member(reader->fields, name);
    if (!present(text)) return fallback;
    double value = number(text);
    reader->fields_read++;
    if (value >= low && value <= high) return value;
    reader->failed = 1;
    return fallback;
}

static int whole_field(Reader *reader, const char *name, int fallback, int low, int high) {
    double value = real_field(reader, name, fallback, low, high);
    reader->failed |= value != floor(value);
    return (int)value;
}

static int flag_field(Reader *reader, const char *name, int fallback) {
    Text text = member(reader->fields, name);
    if (!present(text)) return fallback;
    reader->fields_read++;
    reader->failed |= !equals(text, "true") && !equals(text, "false");
    return equals(text, "true");
}

void diffaec_derive_sizes(Config *config) {
    config->bins = config->block + 1, config->delay_line = config->delay_blocks + 1;
    config->probes = (config->block * 13 / 32 - first_probe(config) + 1) / 2;
    config->cues = CUES + config->envelopes * MORE_CUES, config->tokens = config->block / (2 * TOKEN_BINS);
    config->stereo = config->far_channels == 2, config->signals = 1 + config->far_channels;
    config->all_partitions = config->far_channels * config->partitions;
    config->curve_partitions = least_of(config->partitions, config->lead + CURVE_PARTITIONS);
    config->tracks_noise = config->leakage || config->comfort_noise || config->kept_noise;
}

/* Returns why the config is refused, or NULL. */
static const char *read_config(Reader *reader, Config *config) {
#define FLAG(name, fallback) config->name = flag_field(reader, #name, fallback);
#define WHOLE(name, ...) config->name = whole_field(reader, #name, __VA_ARGS__);
#define REAL(name, ...) config->name = real_field(reader, #name, __VA_ARGS__);
    CONFIG_FIELDS(FLAG, WHOLE, REAL)
    diffaec_derive_sizes(config);
    Text network = member(reader->fields, "network");
    config->band_network = !present(network) || equals(network, "\"bands\"");
    config->token_network = equals(network, "\"tokens\"");

    int texts = 0; /* each field is a key and a value, and the architecture is one more */
    for (Text rest = inside(reader->fields, '{'); present(next_value(&rest));) texts++;
    if (!config->band_network && !config->token_network) return DIFFAEC_DECLINED ", which lacks its network";
    if (config->revision != REVISION) return DIFFAEC_DECLINED ", which has another revision of the equations";
    if (texts != 2 * (reader->fields_read + 1 + present(network)))
        return DIFFAEC_DECLINED ", which does not know one of its config's fields";
    reader->failed |= config->block % 2 || config->bands > config->bins ||
                      2 * config->second_partitions > config->partitions || config->second_partitions == 1;
    reader->failed |= config->lead >= (config->second_partitions ? config->second_partitions : config->partitions);
    reader->failed |= config->two_results && !config->token_network;
    if (config->token_network)
        reader->failed |= config->block % 32 || config->width % 8 || !config->envelopes || !config->leakage;
    return reader->failed ? NO_MODEL : NULL;
}

/* The tensor of that name and shape, with finite numbers only. Returns it once there is memory to copy it to. */
static const Tensor *find(Reader *reader, const char *name, int rows, int columns, int depth) {
    COUNT (index, reader->file.count) {
        const Tensor *tensor = &reader->file.tensors[index];
        if (!equals(tensor->name, name)) continue;
        if (tensor->shape[0] != rows || tensor->shape[1] != columns || tensor->shape[2] != depth) break;
        if (reader->arena.memory) return tensor;
        for (size_t i = 0; i < tensor->count; i++) reader->failed |= !isfinite(element(tensor, i));
        reader->tensors_read++;
        return NULL;
    }
    reader->failed = 1;
    return NULL;
}

/* `pattern` has a place for the layer's number, or none. */
static const char *named(Reader *reader, const char *pattern, int layer, const char *ending) {
    int length = snprintf(reader->name, sizeof reader->name, pattern, layer);
    snprintf(reader->name + length, sizeof reader->name - length, "%s", ending);
    return reader->name;
}

static float *read_array(Reader *reader, const char *name, int rows, int columns, int depth) {
    const Tensor *tensor = find(reader, name, rows, columns, depth);
    int count = rows * columns * depth;
    float *values = take(&reader->arena, sizeof(float) * round_up(count, PANEL));
    COUNT (i, tensor ? count : 0) values[i] = element(tensor, i);
    return values;
}

static Dense as_integers(Reader *reader, const Tensor *tensor, int inputs, int outputs) {
    Dense dense = {inputs, outputs, 0, NULL, NULL, take(&reader->arena, sizeof(float) * round_up(outputs, PANEL))};
    int16_t *weights = dense.weights = take(&reader->arena, (size_t)2 * inputs * round_up(outputs, INTEGER_PANEL));
    COUNT (output, tensor ? outputs : 0) {
        size_t first = (size_t)output * inputs, panel = (size_t)(output - output % INTEGER_PANEL) * inputs;
        double squares = 1e-60;
        COUNT (i, inputs) squares += pow(element(tensor, first + i), 2);
        double scale = sqrt(squares) / INTEGER_NORM;
        COUNT (i, inputs)
            weights[panel + (i - i % 2) * INTEGER_PANEL + output % INTEGER_PANEL * 2 + i % 2] =
                (int16_t)lrint(element(tensor, first + i) / scale);
        dense.scales[output] = (float)scale;
    }
    return dense;
}

static Dense as_floats(Reader *reader, const Tensor *tensor, int inputs, int outputs) {
    Dense dense = {inputs, outputs, tensor && reader->keeps_half && tensor->width == 2, NULL, NULL, NULL};
    dense.weights = take(&reader->arena, (size_t)inputs * round_up(outputs, PANEL) * (dense.half ? 2 : 4));
    COUNT (output, tensor ? outputs : 0)
        COUNT (input, inputs) {
            size_t from = (size_t)output * inputs + input;
            size_t to = ((size_t)(output / PANEL) * inputs + input) * PANEL + output % PANEL;
            if (dense.half)
                ((uint16_t *)dense.weights)[to] = (uint16_t)little_endian(tensor->bytes + 2 * from, 2);
            else
                ((float *)dense.weights)[to] = element(tensor, from);
        }
    return dense;
}

/* Whether a layer is applied to one vector, or to a row for each token. */
typedef enum { ONCE, BY_TOKEN } Use;

/* `suffix` follows "weight" and "bias", as in a GRU. */
static Dense read_dense(Reader *reader, Use use, const char *pattern, int layer, const char *suffix, int inputs,
                        int outputs) {
    char ending[32];
    snprintf(ending, sizeof ending, "weight%s", suffix);
    const Tensor *tensor = find(reader, named(reader, pattern, layer, ending), outputs, inputs, 1);
    int in_integers = use == BY_TOKEN && reader->has_integers && inputs % WIDEST == 0;
    Dense dense = (in_integers ? as_integers : as_floats)(reader, tensor, inputs, outputs);
    snprintf(ending, sizeof ending, "bias%s", suffix);
    dense.bias = read_array(reader, named(reader, pattern, layer, ending), outputs, 1, 1);
    return dense;
}

/* Layer `depth` of a stack of GRUs. */
static Gru read_gru(Reader *reader, Use use, const char *pattern, int layer, int depth, int inputs, int width) {
    char suffixes[2][20];
    COUNT (i, 2) snprintf(suffixes[i], sizeof suffixes[i], "_%ch_l%d", "ih"[i], depth);
    Dense from_input = read_dense(reader, use, pattern, layer, suffixes[0], inputs, 3 * width);
    return (Gru){from_input, read_dense(reader, use, pattern, layer, suffixes[1], width, 3 * width)};
}

static Norm read_norm(Reader *reader, const char *pattern, int layer, int width) {
    float *weight = read_array(reader, named(reader, pattern, layer, "weight"), width, 1, 1);
    return (Norm){weight, read_array(reader, named(reader, pattern, layer, "bias"), width, 1, 1)};
}

static Convolution read_convolution(Reader *reader, const char *prefix, int inputs, int outputs, int taps, int dilation,
                                    int has_bias) {
    const Tensor *tensor = find(reader, named(reader, prefix, 0, "weight"), outputs, inputs, taps);
    int each = inputs * taps;
    float *weights = take(&reader->arena, sizeof(float) * each * round_up(outputs, TILE_CHANNELS));
    COUNT (output, tensor ? outputs : 0)
        COUNT (i, each)
            weights[(output / TILE_CHANNELS * each + i) * TILE_CHANNELS + output % TILE_CHANNELS] =
                element(tensor, output * each + i);
    float *bias = has_bias ? read_array(reader, named(reader, prefix, 0, "bias"), outputs, 1, 1)
                           : take(&reader->arena, sizeof(float) * round_up(outputs, PANEL));
    return (Convolution){inputs, outputs, taps, dilation, weights, bias};
}

static void read_band_network(BandNetwork *network, const Config *config, Reader *reader) {
    enum { PER_BAND = BAND_POSTFILTER_RATIOS + BAND_POSTFILTER_HINTS };
    int bands = config->bands, width = config->width, channels = config->channels,
        expected = config->leakage * EXPECTED;
    int features = (8 + 2 * config->envelopes + expected) * bands + config->cues;
    network->encode = read_dense(reader, ONCE, "postfilter.encode.", 0, "", features, width);
    COUNT (layer, config->layers)
        network->gru[layer] = read_gru(reader, ONCE, "postfilter.gru.", 0, layer, width, width);
    network->decode = read_dense(reader, ONCE, "postfilter.decode.", 0, "", width, (1 + PER_BAND + CONTROLS) * bands);
    network->refiner[0] = read_convolution(reader, "postfilter.refiner.first.",
                                           6 + PER_BAND + BIN_REFINER_MEMORIES + expected, channels, 3, 1, 1);
    network->refiner[1] = read_convolution(reader, "postfilter.refiner.second.", channels, channels, 3, 2, 1);
    network->refiner[2] =
        read_convolution(reader, "postfilter.refiner.last.", channels, 2 + BIN_REFINER_MEMORIES, 1, 1, 1);
}

static void read_token_network(TokenNetwork *network, const Config *config, Reader *reader) {
    enum { SHARED = TOKEN_NETWORK_SUMMARY_CHANNELS };
    int tokens = config->tokens, width = config->width, channels = config->channels, summary = config->summary_width;
    int outputs = TOKEN_NETWORK_BIN_OUTPUTS + config->two_results * TOKEN_NETWORK_ECHO_ONLY_OUTPUTS;
    COUNT (i, REGIONS) {
        int size = region(config, i).size;
        network->encode[i] =
            read_dense(reader, BY_TOKEN, "postfilter.encode.%d.", i, "", BIN_FEATURES_COUNT * size, width);
        network->decode[i] = read_dense(reader, BY_TOKEN, "postfilter.decode.%d.", i, "", width, channels * size);
    }
    network->side = read_dense(reader, BY_TOKEN, "postfilter.side.", 0, "", 2 + config->cues, width);
    network->position = read_array(reader, "postfilter.position", tokens, width, 1);
    COUNT (i, config->layers) {
        TokenLayer *layer = &network->layers[i];
        layer->mix_norm = read_norm(reader, "postfilter.layers.%d.mix_norm.", i, width);
        layer->gru_norm = read_norm(reader, "postfilter.layers.%d.gru_norm.", i, width);
        layer->project = read_dense(reader, BY_TOKEN, "postfilter.layers.%d.project.", i, "", width, width);
        layer->gru = read_gru(reader, BY_TOKEN, "postfilter.layers.%d.gru.", i, 0, width, width);
        layer->mix =
            read_array(reader, named(reader, "postfilter.layers.%d.", i, "mix"), TOKEN_NETWORK_HEADS, tokens, tokens);
    }
    network->gather = read_dense(reader, BY_TOKEN, "postfilter.summary.gather.", 0, "", width, SHARED);
    network->summary = read_gru(reader, ONCE, "postfilter.summary.gru.", 0, 0, tokens * SHARED, summary);
    network->deal = read_dense(reader, ONCE, "postfilter.summary.deal.", 0, "", summary, tokens * SHARED);
    network->widen = read_dense(reader, BY_TOKEN, "postfilter.summary.widen.", 0, "", SHARED, width);
    network->norm = read_norm(reader, "postfilter.norm.", 0, width);
    network->own = read_convolution(reader, "postfilter.own.", BIN_FEATURES_COUNT, channels, 1, 1, 0);
    network->out = read_convolution(reader, "postfilter.out.", channels, outputs, 1, 1, 1);
    network->steer = read_dense(reader, BY_TOKEN, "postfilter.steer.", 0, "", width, CONTROLS + config->two_results);
}

static void lay_out(diffaec_model *model, Reader *reader) {
    const Config *config = &model->config;
    if (config->band_network) read_band_network(&model->band, config, reader);
    if (config->token_network) read_token_network(&model->token, config, reader);
    model->decay_profile = read_array(reader, "decay_profile", config->partitions, 1, 1);
    diffaec_lay_out_tables(model, &reader->arena);
}

static void choose_instructions(diffaec_model *model, int plain) {
    model->routines = &diffaec_plain;
    if (plain) return;
#if defined(HAS_AVX2)
    unsigned a, b, c = 0, d;
    __get_cpuid(1, &a, &b, &c, &d);
    if (!__builtin_cpu_supports("avx2") || !(c & bit_FMA) || !(c & bit_F16C)) return;
    int is_wide = __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw") &&
                  __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vnni");
    model->routines = is_wide ? &diffaec_avx512 : &diffaec_avx2;
#elif defined(HAS_NEON)
    model->routines = &diffaec_neon;
#endif
}

void diffaec_model_limit(diffaec_model *model, const char *instructions) {
#ifdef HAS_AVX2
    if (model->routines == &diffaec_avx512 && !strcmp(instructions, "avx2")) model->routines = &diffaec_avx2;
#endif
    (void)model, (void)instructions;
}

static const char *read_model(diffaec_model *model, Reader *reader, const void *bytes, size_t size) {
    const char *error = read_tensor_file(&reader->file, bytes, size);
    if (error) return error;
    reader->fields = member(reader->file.header, "model");
    if (!equals(member(reader->fields, "architecture"), "\"device\""))
        return "is not a model of the device architecture";
    if ((error = read_config(reader, &model->config))) return error;

    /* The first pass checks every tensor, so that a header alone cannot ask for memory. */
    lay_out(model, reader);
    if (reader->failed || reader->tensors_read != reader->file.count) return NO_MODEL;
    model->allocation = calloc(1, reader->arena.used + ALIGNMENT);
    if (!model->allocation) return "does not fit in memory";
    reader->arena = (Arena){aligned(model->allocation), 0};
    lay_out(model, reader);
    return NULL;
}

diffaec_model *diffaec_model_open(const void *bytes, size_t size, int plain, const char **error) {
    diffaec_model *model = calloc(1, sizeof *model);
    Reader *reader = calloc(1, sizeof *reader);
    const char *cause = "does not fit in memory";
    if (model && reader) {
        choose_instructions(model, plain);
        reader->keeps_half = model->routines != &diffaec_plain;
        reader->has_integers = !strncmp(model->routines->instructions, "avx", 3);
        cause = read_model(model, reader, bytes, size);
    }
    free(reader);
    if (!cause) return model;
    if (error) *error = cause;
    diffaec_model_free(model);
    return NULL;
}

void diffaec_model_free(diffaec_model *model) {
    if (model) free(model->allocation);
    free(model);
}

int diffaec_block(const diffaec_model *model) { return model->config.block; }
int diffaec_far_channels(const diffaec_model *model) { return model->config.far_channels; }
const char *diffaec_instructions(const diffaec_model *model) { return model->routines->instructions; }
