/* exercise MODEL ROUNDS: hostile samples, states and model files, for the sanitisers to watch. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "diffaec.h"

static uint32_t seed = 1;
static uint32_t draw(uint32_t below) { return (seed = seed * 1664525 + 1013904223) / 256 % below; }

/* Returns whether the output stayed finite. */
static int play(diffaec_call *call, int block, int blocks) {
    static const float odd[] = {NAN, INFINITY, -INFINITY, 1, -1, 1e6f, 1e30f, 1e-42f, 0};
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
