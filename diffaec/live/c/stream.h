/* All that a stream remembers. Its parts are named as the Python files in live/, which hold the explanations. */
#ifndef DIFFAEC_STREAM_H
#define DIFFAEC_STREAM_H

#include <stdatomic.h>

#include "call.h"

enum { RATE = 16000, LOWEST_RATE = 8000, HIGHEST_RATE = 96000 };
enum { SLICE = 1024 }; /* the most samples of the microphone that are worked on at once */
enum { MOST_SIGNALS = 3, MOST_LINES = 41 };

/* The last `length` values of a signal, in one piece at `at`. They slide along `room`, and seldom move back. */
typedef struct {
    float *room;
    int length, size, at;
} Line;

static inline float *values_of(const Line *line) { return line->room + line->at; }

/* Moves the line on by `count` values, and returns its old start. The new ones are to be written after `length`. */
static inline float *move_on(Line *line, int count) {
    if (line->at + line->length + count > line->size)
        memmove(line->room, values_of(line), sizeof(float) * line->length), line->at = 0;
    line->at += count;
    return values_of(line) - count;
}

/* Lines.ahead_of */
static inline const float *ahead_of(Line *line, const float *chunk, int count) {
    float *joined = move_on(line, count);
    copy(joined + line->length, chunk, count);
    return joined;
}

static inline int64_t rounded_up(int64_t count, int64_t new_rate, int64_t rate) {
    return (count * new_rate + rate - 1) / rate;
}

typedef struct {
    int up, down, taps;
    Grid kernels; /* one for each of the `up` phases */
} Resampler;

enum { BANDS = sizeof(int[]) HIGH_BAND_EDGES / sizeof(int), UPPER_BANDS = BANDS - HIGH_BAND_TOP - 1 };
enum { SPREAD = sizeof(float[]) HIGH_BAND_SPREAD / sizeof(float) };

typedef struct {
    int hop, lags, edges[BANDS + 1]; /* in bins */
    Fourier fourier;
    Grid window, share, frame, room, gains;
    Spectra spectra;
    Line phase, ahead[2], lower, higher;
    Line mic, far_end, near, overlap, mic_powers, far_powers, far_changes[BANDS], scores, expected, sums;
} HighBand;

/* One thread puts, and one takes. The past that stays readable may be overwritten after a `clear`, to no harm. */
typedef struct {
    float *ring;
    int64_t size, limit;
    _Atomic int64_t end, taken, cleared, dropped;
} FarQueue;

static inline int64_t head_of(FarQueue *queue) {
    int64_t taken = queue->taken, cleared = queue->cleared;
    return taken > cleared ? taken : cleared;
}

static inline int64_t length_of(FarQueue *queue) {
    int64_t head = head_of(queue); /* first, since it never passes the end */
    return queue->end - head;
}

typedef struct {
    int size, scored;
    uint64_t *prints;
    float *scores, *far_end;
    int64_t heard, hops, known, expected, skipped, shortest[2];
    Line mic;
    Fourier fourier;
    Grid window, frame, room;
    Spectra spectra;
} Backlog;

typedef struct {
    Line mic, far_end, levels, spectra, cross, moments, excess, waiting, lead, looks, streak, ring, loud, rest;
    Fourier fourier;
    Grid window, overlaps, frame, room, powers;
    Spectra found;
} Lateness;

static inline int count_in(const Line *line) { return (int)*values_of(line); }

static inline int late_by(const Lateness *lateness) {
    return *values_of(&lateness->streak) >= LATENESS_PATIENCE ? count_in(&lateness->lead) : 0;
}

typedef struct {
    int is_fixed, may_grow;
    Line samples, quiet, mic;
} Hold;

typedef struct {
    int played, doubts, found, lost, count;
    double mic, far_end, near, far_peak;
    float reductions[MONITOR_SPELLS]; /* the newest first */
} Monitor;

/* One of the state's arrays: so many lines, end to end. With `end`, it is a count from `least` up to that. */
typedef struct {
    const char *name;
    Line *lines;
    int count, least, end;
} Named;

struct diffaec_stream {
    diffaec_model model; /* shares the weights, but may have another number of channels */
    diffaec_call *call;
    int rate, far_rate, channels, slack, far_delay, path_latency;

    Line taken, surplus, hold, far_end[2], down[MOST_SIGNALS], up, waiting, inputs[MOST_SIGNALS], made;
    Resampler to_rate, to_inner, to_outer;
    HighBand high;
    Hold held;
    Lateness lateness;
    FarQueue queue;
    Backlog backlog;
    Monitor monitor;
    Grid given, outer, inner; /* a slice: as it came, at the stream's rate, and at 16 kHz */

    Named named[MOST_LINES];
    int named_count;
    void *allocation;
};

enum { SPELL_TICKS = HOLD_TICKS / 4 };

/* The next tick at which there is something to do, counted from the present second's start. */
static inline int next_tick(const diffaec_stream *stream) {
    int step = *values_of(&stream->held.quiet) > 0 ? 1 : SPELL_TICKS;
    return (count_in(&stream->taken) * HOLD_TICKS / stream->rate / step + 1) * step;
}

static inline int samples_until(const diffaec_stream *stream, int tick) {
    return (int)rounded_up(tick, stream->rate, HOLD_TICKS) - count_in(&stream->taken);
}

/* For Python's batches, and not part of the interface. The first two are `reset`, but for the queue, and a part of it.
 */
DIFFAEC_API void diffaec_stream_restart(diffaec_stream *stream);
DIFFAEC_API void diffaec_stream_forget_stats(diffaec_stream *stream);
/* Until the next restart. */
DIFFAEC_API void diffaec_stream_fix_hold(diffaec_stream *stream);
/* The far end that `capture` would use. */
DIFFAEC_API void diffaec_stream_take(diffaec_stream *stream, const float *mic, size_t samples, float *far_end,
                                     size_t frames);

#endif
