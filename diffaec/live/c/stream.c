/* A stream's interface: chunks of any size and type into slices of floats, the queue's writing side, and the stats. */
#include "stream.h"

#include <stdlib.h>

#include "samples.h"

#define FULL_SCALE 32768.f

/* A chunk in either type. With no data it is silence. */
typedef struct {
    const void *data;
    int is_int16;
} Chunk;

static void read_chunk(Chunk chunk, size_t start, int count, float *to) {
    if (!chunk.data)
        clear(to, count);
    else if (chunk.is_int16)
        COUNT (i, count) to[i] = ((const int16_t *)chunk.data)[start + i] * (1 / FULL_SCALE);
    else
        take_in(to, (const float *)chunk.data + start, count, 1);
}

static void write_chunk(void *out, int is_int16, size_t start, int count, const float *from) {
    if (!is_int16) copy((float *)out + start, from, count);
    COUNT (i, is_int16 ? count : 0) {
        float value = from[i] * FULL_SCALE;
        ((int16_t *)out)[start + i] = (int16_t)lrintf(value < -FULL_SCALE      ? -FULL_SCALE
                                                      : value < FULL_SCALE - 1 ? value
                                                                               : FULL_SCALE - 1);
    }
}

ptrdiff_t diffaec_stream_far_wanted(const diffaec_stream *stream, size_t samples) {
    int64_t taken = count_in(&stream->taken), before = rounded_up(taken, stream->far_rate, stream->rate);
    return (ptrdiff_t)(rounded_up(taken + samples, stream->far_rate, stream->rate) - before -
                       count_in(&stream->surplus));
}

/* Without `far_end`, that comes from the queue. */
static void run(diffaec_stream *stream, Chunk mic, size_t samples, const Chunk *far_end, size_t frames, void *out) {
    uint64_t mode = flush_denormals();
    float *heard = row(&stream->given, 0), *played = row(&stream->given, 1);
    for (size_t done = 0, given = 0; done < samples;) {
        int count = samples - done < SLICE ? (int)(samples - done) : SLICE;
        count = least_of(count, samples_until(stream, next_tick(stream)));
        int wanted = (int)diffaec_stream_far_wanted(stream, count), taken = most(0, wanted);
        read_chunk(mic, done, count, heard);
        if (far_end) {
            size_t left = frames - given;
            if (left < (size_t)taken || (done + count == samples && left <= (size_t)(wanted + stream->slack)))
                taken = (int)left;
            int missing = most(0, wanted - stream->slack - taken); /* only after a restart in this chunk */
            read_chunk(*far_end, given * stream->channels, taken * stream->channels, played);
            clear(played + taken * stream->channels, missing * stream->channels);
            given += taken, taken += missing;
        } else
            stream->model.routines->take(stream, heard, count, played, taken);
        stream->model.routines->run(stream, heard, count, played, taken, heard);
        write_chunk(out, mic.is_int16, done, count, heard);
        done += count;
    }
    set_float_mode(mode);
}

static int process(diffaec_stream *stream, Chunk mic, size_t samples, Chunk far_end, size_t frames, void *out) {
    if (llabs((ptrdiff_t)frames - diffaec_stream_far_wanted(stream, samples)) > stream->slack) return -1;
    if (frames && !samples) return -1;
    run(stream, mic, samples, &far_end, frames, out);
    return 0;
}

int diffaec_stream_process(diffaec_stream *stream, const float *mic, size_t samples, const float *far_end,
                           size_t frames, float *out) {
    return process(stream, (Chunk){mic, 0}, samples, (Chunk){far_end, 0}, frames, out);
}

int diffaec_stream_process_int16(diffaec_stream *stream, const int16_t *mic, size_t samples, const int16_t *far_end,
                                 size_t frames, int16_t *out) {
    return process(stream, (Chunk){mic, 1}, samples, (Chunk){far_end, 1}, frames, out);
}

void diffaec_stream_capture(diffaec_stream *stream, const float *mic, size_t samples, float *out) {
    run(stream, (Chunk){mic, 0}, samples, NULL, 0, out);
}

void diffaec_stream_capture_int16(diffaec_stream *stream, const int16_t *mic, size_t samples, int16_t *out) {
    run(stream, (Chunk){mic, 1}, samples, NULL, 0, out);
}

void diffaec_stream_take(diffaec_stream *stream, const float *mic, size_t samples, float *far_end, size_t frames) {
    uint64_t mode = flush_denormals();
    stream->model.routines->take(stream, mic, (int)samples, far_end, (int)frames);
    set_float_mode(mode);
}

static size_t play(diffaec_stream *stream, Chunk far_end, size_t frames) {
    FarQueue *queue = &stream->queue;
    int64_t end = queue->end, room = queue->limit - length_of(queue), channels = stream->channels;
    int64_t kept = frames < (size_t)room ? (int64_t)frames : room, at = end % queue->size;
    int64_t first = at + kept <= queue->size ? kept : queue->size - at;
    read_chunk(far_end, 0, (int)(first * channels), queue->ring + at * channels);
    read_chunk(far_end, first * channels, (int)((kept - first) * channels), queue->ring);
    queue->end = end + kept;
    queue->dropped += frames - kept;
    return frames - kept;
}

size_t diffaec_stream_play(diffaec_stream *stream, const float *far_end, size_t frames) {
    return play(stream, (Chunk){far_end, 0}, frames);
}

size_t diffaec_stream_play_int16(diffaec_stream *stream, const int16_t *far_end, size_t frames) {
    return play(stream, (Chunk){far_end, 1}, frames);
}

void diffaec_stream_clear(diffaec_stream *stream) { stream->queue.cleared = stream->queue.end; }

static double median_reduction(const Monitor *monitor) {
    float sorted[MONITOR_SPELLS];
    COUNT (i, monitor->count) {
        int at = i;
        for (; at && sorted[at - 1] > monitor->reductions[i]; at--) sorted[at] = sorted[at - 1];
        sorted[at] = monitor->reductions[i];
    }
    return monitor->count ? (sorted[(monitor->count - 1) / 2] + sorted[monitor->count / 2]) / 2 : NAN;
}

void diffaec_stream_stats(diffaec_stream *stream, diffaec_stats *stats) {
    const Monitor *monitor = &stream->monitor;
    *stats = (diffaec_stats){
        .echo_found = monitor->found,
        .echo_lost = monitor->lost,
        .far_end_late = late_by(&stream->lateness) > 0,
        .delay_ms = monitor->found ? 1000. * stream->model.routines->echo_delay(stream->call) / RATE : NAN,
        .echo_removed_db = median_reduction(monitor),
        .queued_ms = 1000. * length_of(&stream->queue) / stream->far_rate,
        .dropped_ms = 1000. * stream->queue.dropped / stream->far_rate,
        .skipped_ms = 1000. * stream->backlog.skipped / stream->far_rate,
        .latency_ms = 1000. * diffaec_stream_latency(stream) / stream->rate,
        .speech_probability = diffaec_speech_probability(stream->call),
    };
}
