/* From a model file's bytes to a model. See models/model_file.py. */
#include <stdio.h>

#include "model.h"
#include "storage/tensor_file.h"

#ifdef HAS_AVX2
#include <cpuid.h>
#endif

typedef struct {
    TensorFile file;
    Text fields;
    int fields_read, tensors_read, failed, keeps_half;
    Arena arena;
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

static Config read_config(Reader *reader) {
    Config config;
    config.block = whole_field(reader, "block", 256, 4, 4096);
    config.partitions = whole_field(reader, "partitions", 10, 2, 256);
    config.delay_blocks = whole_field(reader, "delay_blocks", 66, 1, 1024);
    config.bands = whole_field(reader, "bands", 48, 2, 4097);
    config.width = whole_field(reader, "width", 192, 1, 8192);
    config.layers = whole_field(reader, "layers", 2, 1, MOST_LAYERS);
    config.channels = whole_field(reader, "channels", 16, 1, 512);
    config.learned_control = flag_field(reader, "learned_control", 1);
    config.guard = flag_field(reader, "guard", 1);
    config.give_back = flag_field(reader, "give_back", 1);
    config.loudspeaker = flag_field(reader, "loudspeaker", 0);
    config.declip = flag_field(reader, "declip", 0);
    config.envelopes = flag_field(reader, "envelopes", 0);
    config.leakage = flag_field(reader, "leakage", 0);
    config.holes = flag_field(reader, "holes", 0);
    config.replies = flag_field(reader, "replies", 0);
    config.transition = real_field(reader, "transition", 0.9995, 0, 1);
    config.drift_gain = real_field(reader, "drift_gain", 0.01, 0, 1);
    config.slow_memory = real_field(reader, "slow_memory", 0, 0, 1);
    config.comfort_noise = real_field(reader, "comfort_noise", 0, 0, 1);
    config.kept_noise = real_field(reader, "kept_noise", 0, 0, 1);

    int texts = 0; /* each field is a key and a value, and the architecture is one more */
    for (Text rest = inside(reader->fields, '{'); present(next_value(&rest));) texts++;
    reader->failed |= texts != 2 * (reader->fields_read + 1) || config.block % 2 || config.bands > config.block + 1;
    return config;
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

static float *read_vector(Reader *reader, const char *name, int count) {
    const Tensor *tensor = find(reader, name, count, 1, 1);
    float *values = take(&reader->arena, sizeof(float) * round_up(count, PANEL));
    COUNT (i, tensor ? count : 0) values[i] = element(tensor, i);
    return values;
}

/* `pattern` has a place for "weight" or "bias", and may have one for the layer. */
static Dense read_dense(Reader *reader, const char *pattern, int layer, int inputs, int outputs) {
    char name[64];
    snprintf(name, sizeof name, pattern, "weight", layer);
    const Tensor *tensor = find(reader, name, outputs, inputs, 1);
    Dense dense = {inputs, outputs, tensor && reader->keeps_half && tensor->width == 2, NULL, NULL};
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
    snprintf(name, sizeof name, pattern, "bias", layer);
    dense.bias = read_vector(reader, name, outputs);
    return dense;
}

static Convolution read_convolution(Reader *reader, const char *layer, int inputs, int outputs, int taps,
                                    int dilation) {
    char name[64];
    snprintf(name, sizeof name, "postfilter.refiner.%s.weight", layer);
    const Tensor *tensor = find(reader, name, outputs, inputs, taps);
    int each = inputs * taps;
    float *weights = take(&reader->arena, sizeof(float) * each * round_up(outputs, TILE_CHANNELS));
    COUNT (output, tensor ? outputs : 0)
        COUNT (i, each)
            weights[(output / TILE_CHANNELS * each + i) * TILE_CHANNELS + output % TILE_CHANNELS] =
                element(tensor, output * each + i);
    snprintf(name, sizeof name, "postfilter.refiner.%s.bias", layer);
    return (Convolution){inputs, outputs, taps, dilation, weights, read_vector(reader, name, outputs)};
}

/* The sizes are those of BandPostfilter and BinRefiner. */
static void lay_out(diffaec_model *model, Reader *reader) {
    const Config *config = &model->config;
    int bands = config->bands, width = config->width, expected = config->leakage * EXPECTED;
    int features = 8 * bands + CUES + config->envelopes * (MORE_CUES + 2 * bands) + expected * bands;
    model->encode = read_dense(reader, "postfilter.encode.%s", 0, features, width);
    COUNT (layer, config->layers) {
        model->from_input[layer] = read_dense(reader, "postfilter.gru.%s_ih_l%d", layer, width, 3 * width);
        model->from_hidden[layer] = read_dense(reader, "postfilter.gru.%s_hh_l%d", layer, width, 3 * width);
    }
    model->decode = read_dense(reader, "postfilter.decode.%s", 0, width, (1 + RATIOS + HINTS + CONTROLS) * bands);
    model->refiner[0] =
        read_convolution(reader, "first", 6 + RATIOS + HINTS + MEMORIES + expected, config->channels, 3, 1);
    model->refiner[1] = read_convolution(reader, "second", config->channels, config->channels, 3, 2);
    model->refiner[2] = read_convolution(reader, "last", config->channels, 2 + MEMORIES, 1, 1);
    model->decay_profile = read_vector(reader, "decay_profile", config->partitions);
    diffaec_lay_out_tables(model, &reader->arena);
}

static void choose_instructions(diffaec_model *model, int plain) {
    model->step = diffaec_step_plain, model->instructions = "plain";
    if (plain) return;
#if defined(HAS_AVX2)
    unsigned a, b, c = 0, d;
    __get_cpuid(1, &a, &b, &c, &d);
    if (__builtin_cpu_supports("avx2") && c & bit_FMA && c & bit_F16C)
        model->step = diffaec_step_avx2, model->instructions = "avx2";
#elif defined(HAS_NEON)
    model->step = diffaec_step_neon, model->instructions = "neon";
#endif
}

static const char *read_model(diffaec_model *model, Reader *reader, const void *bytes, size_t size) {
    const char *error = read_tensor_file(&reader->file, bytes, size);
    if (error) return error;
    reader->fields = member(reader->file.header, "model");
    if (!equals(member(reader->fields, "architecture"), "\"device\""))
        return "is not a model of the device architecture";
    model->config = read_config(reader);
    model->bins = model->config.block + 1;
    model->probes = (model->config.block * 13 / 32 - first_probe(&model->config) + 1) / 2;

    /* The first pass checks every tensor, so that a header alone cannot ask for memory. */
    lay_out(model, reader);
    if (reader->failed || reader->tensors_read != reader->file.count)
        return "is damaged: its config and weights do not make a model";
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
        reader->keeps_half = model->step != diffaec_step_plain;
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
const char *diffaec_instructions(const diffaec_model *model) { return model->instructions; }
