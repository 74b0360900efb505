/* example MODEL MIC FAR OUT [RATE]: cancels the echo in headerless 16-bit mono files, by default at 16 kHz. */
#include <stdio.h>
#include <stdlib.h>

#include "diffaec.h"

enum { CHUNK = 480, LARGEST_MODEL = 64 << 20 };

static FILE *open_or_exit(const char *path, const char *mode) {
    FILE *file = fopen(path, mode);
    if (!file) {
        perror(path);
        exit(1);
    }
    return file;
}

int main(int count, char **arguments) {
    if (count != 5 && count != 6) return fputs("usage: example MODEL MIC FAR OUT [RATE]\n", stderr), 2;
    static char bytes[LARGEST_MODEL];
    FILE *stored = open_or_exit(arguments[1], "rb");
    const char *error;
    diffaec_model *model = diffaec_model_open(bytes, fread(bytes, 1, sizeof bytes, stored), 0, &error);
    fclose(stored);
    if (!model) return fprintf(stderr, "%s: %s\n", arguments[1], error), 1;
    diffaec_settings settings = {.sample_rate = count == 6 ? atoi(arguments[5]) : 16000, .far_channels = 1};
    diffaec_stream *stream = diffaec_stream_new(model, &settings, &error);
    if (!stream) return fprintf(stderr, "%s\n", error), 1;

    FILE *mics = open_or_exit(arguments[2], "rb"), *fars = open_or_exit(arguments[3], "rb");
    FILE *outs = open_or_exit(arguments[4], "wb");
    /* The result is late. So its first samples are dropped, and silence at the end brings out its last. */
    size_t early = diffaec_stream_latency(stream), owed = 0;
    do {
        int16_t mic[CHUNK] = {0}, played[CHUNK] = {0}, out[CHUNK];
        owed += fread(mic, sizeof *mic, CHUNK, mics);
        int has_far_end = fread(played, sizeof *played, CHUNK, fars) > 0;
        size_t latency = diffaec_stream_latency(stream);
        diffaec_stream_process_int16(stream, mic, CHUNK, has_far_end ? played : NULL, CHUNK, out);
        owed += diffaec_stream_latency(stream) - latency; /* a late far end makes the stream insert a pause */
        size_t dropped = early < CHUNK ? early : CHUNK, kept = owed < CHUNK - dropped ? owed : CHUNK - dropped;
        fwrite(out + dropped, sizeof *out, kept, outs);
        early -= dropped, owed -= kept;
    } while (owed);

    diffaec_stats stats;
    diffaec_stream_stats(stream, &stats);
    puts(diffaec_instructions(model));
    if (stats.echo_found) fprintf(stderr, "the echo came %.0f ms after the far end\n", stats.delay_ms);
    diffaec_stream_free(stream);
    diffaec_model_free(model);
    return ferror(outs) | fclose(outs) | fclose(mics) | fclose(fars) ? 1 : 0;
}
