/* example MODEL MIC FAR OUT: cancels the echo in headerless 16-bit mono files at 16 kHz. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "diffaec.h"

enum { LONGEST_BLOCK = 4096, LARGEST_MODEL = 64 << 20 };

static FILE *open_or_exit(const char *path, const char *mode) {
    FILE *file = fopen(path, mode);
    if (!file) {
        perror(path);
        exit(1);
    }
    return file;
}

/* Returns how many samples there were, and fills the rest of the block with silence. */
static size_t read_block(FILE *file, float *block, size_t size) {
    int16_t samples[LONGEST_BLOCK];
    size_t count = fread(samples, sizeof *samples, size, file);
    for (size_t i = 0; i < size; i++) block[i] = i < count ? samples[i] / 32768.f : 0;
    return count;
}

static void write_block(FILE *file, const float *block, size_t count) {
    int16_t samples[LONGEST_BLOCK];
    for (size_t i = 0; i < count; i++) samples[i] = block[i] >= 1 ? 32767 : block[i] < -1 ? -32768 : block[i] * 32768;
    fwrite(samples, sizeof *samples, count, file);
}

int main(int count, char **paths) {
    if (count != 5) return fputs("usage: example MODEL MIC FAR OUT\n", stderr), 2;
    static char bytes[LARGEST_MODEL];
    FILE *stored = open_or_exit(paths[1], "rb");
    const char *error = "there is no memory for a call";
    diffaec_model *model = diffaec_model_open(bytes, fread(bytes, 1, sizeof bytes, stored), 0, &error);
    fclose(stored);
    diffaec_call *call = model ? diffaec_call_new(model) : NULL;
    if (!call) return fprintf(stderr, "%s: %s\n", paths[1], error), 1;

    FILE *mics = open_or_exit(paths[2], "rb"), *fars = open_or_exit(paths[3], "rb");
    FILE *outs = open_or_exit(paths[4], "wb");
    float mic[LONGEST_BLOCK], played[LONGEST_BLOCK], out[LONGEST_BLOCK];
    size_t block = diffaec_block(model), heard = 0;
    do {
        size_t before = heard; /* the output is one block late */
        heard = read_block(mics, mic, block);
        read_block(fars, played, block);
        diffaec_process(call, mic, played, out, 1);
        write_block(outs, out, before);
    } while (heard);

    puts(diffaec_instructions(model));
    diffaec_call_free(call);
    diffaec_model_free(model);
    return ferror(outs) | fclose(outs) | fclose(mics) | fclose(fars) ? 1 : 0;
}
