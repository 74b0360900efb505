/* exercise MODEL ROUNDS: hostile samples, settings, states and model files, for the sanitisers to watch. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "diffaec.h"

static const float odd[] = {NAN, INFINITY, -INFINITY, 1, -1, 1e6f, 1e30f, 1e-42f, 0};
static uint32_t seed = 1;
static uint32_t draw(uint32_t below) { return (seed = seed * 1664525 + 1013904223) / 256 % below; }

/* Returns whether the output stayed finite. */
static int play(diffaec_call *call, int block, int blocks) {
    static float mic[4096], played[2 * 4096], out[4096];
    int finite = 1;
    while (blocks--) {
        uint32_t kind = draw(20);
        for (int i = 0; i < block; i++) {
            played[i] = kind < 9 ? odd[kind] : draw(2000) / 1e4f - 0.1f;
            mic[i] = kind == 9 ? odd[draw(9)] : played[i] / 2;
        }
        diffaec_process(call, mic, played, out, 1);
        for (int i = 0; i < block; i++) finite &= isfinite(out[i]) != 0;
    }
    return finite;
}

static int use(const diffaec_model *model, int blocks) {
    diffaec_call *call = diffaec_call_new(model);
    int finite = play(call, diffaec_block(model), blocks), shape[3];
    for (int index = 0; blocks > 1 && diffaec_state_field(call, index, shape); index++) {
        size_t count = (size_t)shape[0] * (shape[1] ? shape[1] : 1) * (shape[2] ? shape[2] : 1);
        float *values = malloc(count * sizeof *values);
        diffaec_state_get(call, index, values);
        values[draw(count)] = (float[]){NAN, INFINITY, -1e30f, 1e9f}[draw(4)];
        diffaec_state_set(call, index, values);
        free(values);
        finite &= play(call, diffaec_block(model), 2);
    }
    diffaec_call_free(call);
    return finite;
}

/* Any settings, chunks and states. Returns whether the output stayed finite. */
static int use_stream(const diffaec_model *model) {
    static const int rates[] = {0, 8000, 11025, 16000, 16100, 22050, 48000, 96000, 7999, -1};
    static const double numbers[] = {0, 0, 1e-9, 0.3, 0.3, 5, 5, -1, NAN};
    enum { LONGEST = 3000 };
    static float mic[LONGEST], played[2 * 13 * LONGEST], out[LONGEST];
    static int16_t whole[2 * 13 * LONGEST];
    diffaec_settings settings = {rates[draw(10)],        rates[draw(10)],  draw(7) / 2,
                                 300 * numbers[draw(9)], numbers[draw(9)], 0};
    diffaec_stream *stream = diffaec_stream_new(model, &settings, NULL);
    int finite = 1, count;
    for (int turn = 0; stream && turn < 60; turn++) {
        diffaec_linear_output(diffaec_stream_call(stream), turn / 10 % 2);
        size_t samples = draw(3) ? draw(300) : draw(LONGEST);
        ptrdiff_t wanted = diffaec_stream_far_wanted(stream, samples) + (ptrdiff_t)draw(9) / 2 - 2;
        size_t frames = wanted > 0 ? wanted : 0;
        for (size_t i = 0; i < 2 * frames || i < samples; i++) {
            whole[i] = (int16_t)(draw(65536) - 32768), played[i] = draw(999) ? whole[i] / 4e4f : odd[draw(9)];
            if (i < samples) mic[i] = played[i];
        }
        diffaec_stats stats;
        switch (draw(12)) {
            case 0:
                diffaec_stream_process_int16(stream, whole, samples, whole, frames, whole);
                break;
            case 1:
                diffaec_stream_capture_int16(stream, whole, samples, whole);
                break;
            case 2:
                diffaec_stream_play_int16(stream, whole, 13 * LONGEST);
                break;
            case 3:
                diffaec_stream_play(stream, played, frames);
                break;
            case 4:
                diffaec_stream_stats(stream, &stats),
                    draw(2) ? diffaec_stream_clear(stream) : diffaec_stream_reset(stream);
                break;
            case 5:
            case 6:
            case 7:
                diffaec_stream_capture(stream, mic, samples, out);
                break;
            default:
                diffaec_stream_process(stream, draw(9) ? mic : NULL, samples, draw(9) ? played : NULL, frames, out);
        }
        for (size_t i = 0; i < samples; i++) finite &= isfinite(out[i]) != 0;
        int index = (int)draw(45) - 1;
        if (!diffaec_stream_field(stream, index, &count) || !count) continue;
        float *values = malloc(count * sizeof *values);
        diffaec_stream_get(stream, index, values);
        values[draw(count)] = (float[]){NAN, 3e38f, -1e30f, 1e9f, -1, 2.5f}[draw(6)];
        diffaec_stream_set(stream, index, values);
        free(values);
    }
    diffaec_stream_free(stream);
    return finite;
}

int main(int count, char **arguments) {
    static unsigned char stored[1 << 22];
    FILE *file = count == 3 ? fopen(arguments[1], "rb") : NULL;
    if (!file) return 2;
    size_t size = fread(stored, 1, sizeof stored, file), header = 8 + stored[0] + 256 * stored[1];
    fclose(file);
    int finite = 1, refused = 0;
    for (int plain = 0; plain < 2; plain++) {
        diffaec_model *model = diffaec_model_open(stored, size, plain, NULL);
        if (!model) return 3;
        finite &= use(model, 100);
        for (int round = atoi(arguments[2]) / 200; round >= 0; round--) finite &= use_stream(model);
        diffaec_model_free(model);
    }
    for (int round = atoi(arguments[2]); round > 0; round--) {
        size_t length = draw(8) ? size : draw(size);
        unsigned char *bytes = malloc(length + !length); /* no longer, so that a read past its end is caught */
        memcpy(bytes, stored, length);
        for (uint32_t changes = 1 + draw(3); changes && length; changes--)
            bytes[draw(draw(10) && header < length ? header : length)] =
                draw(2) ? (unsigned char)"0123456789\"\\{}[],:e-."[draw(21)] : draw(256);
        diffaec_model *model = diffaec_model_open(bytes, length, 0, NULL);
        free(bytes);
        refused += !model;
        if (model) finite &= use(model, 1);
        diffaec_model_free(model);
    }
    printf("%d\n", refused);
    return !finite;
}
