/* See live/backlog.py, and the reading side of live/far_queue.py. */
#ifndef DIFFAEC_BACKLOG_H
#define DIFFAEC_BACKLOG_H

#include "../dsp/coherence.h"
#include "../samples.h"
#include "../stream.h"
#include "lateness.h"

#define SOUNDS ((uint64_t)1 << BACKLOG_BITS) /* set in each fingerprint but that of digital silence */

static void read_queue(diffaec_stream *stream, int64_t start, int frames, float *to) {
    const FarQueue *queue = &stream->queue;
    int64_t at = start % queue->size;
    int first = at + frames <= queue->size ? frames : (int)(queue->size - at), channels = stream->channels;
    copy(to, queue->ring + at * channels, first * channels);
    copy(to + first * channels, queue->ring, (frames - first) * channels);
}

static uint64_t fingerprint(Backlog *backlog, const float *samples, int rate, int channels) {
    float bands[2][BACKLOG_BITS + 1], sums[2] = {0, 0};
    Spectrum found = spectrum(&backlog->spectra, 0);
    int edge = 0;
    COUNT (which, 2) {
        COUNT (i, BACKLOG_FRAME) {
            int next = ((which * BACKLOG_FRAME + i + 1) * rate + BACKLOG_RATE - 1) / BACKLOG_RATE;
            float sum = 0;
            for (int k = edge * channels; k < next * channels; k++) sum += samples[k];
            backlog->frame.data[i] = sum / (float)(next - edge) * backlog->window.data[i], edge = next;
        }
        forward_alone(&backlog->fourier, &backlog->room, backlog->frame.data, found);
        EACH (k, BACKLOG_FRAME / 2) found.real[k] = power(get(found, k));
        const float *powers = (float *)found.real + BACKLOG_FIRST_BIN;
        COUNT (band, BACKLOG_BITS + 1) sums[which] += bands[which][band] = powers[2 * band] + powers[2 * band + 1];
    }
    uint64_t print = SOUNDS;
    COUNT (i, BACKLOG_BITS)
        print |= (uint64_t)((double)bands[1][i + 1] * bands[0][i] > (double)bands[1][i] * bands[0][i + 1]) << i;
    return sums[0] > 0 && sums[1] > 0 ? print : 0;
}

static inline int bits_set(uint64_t bits) {
#ifdef __GNUC__
    return __builtin_popcountll(bits);
#else
    int count = 0;
    for (; bits; bits &= bits - 1) count++;
    return count;
#endif
}

static inline int64_t end_of(int64_t hop, int rate) { return hop * BACKLOG_HOP * rate / BACKLOG_RATE; }

static void score_places(diffaec_stream *stream, int64_t first) {
    Backlog *backlog = &stream->backlog;
    int span = (int)rounded_up(2 * BACKLOG_FRAME, stream->far_rate, BACKLOG_RATE);
    if (backlog->known < first) backlog->known = first;
    COUNT (i, BACKLOG_MOST_NEW) {
        int64_t end = end_of(backlog->known, stream->far_rate);
        if (end > stream->queue.end || backlog->known == first + backlog->size) break;
        read_queue(stream, end - span, span, backlog->far_end);
        backlog->prints[backlog->known++ % backlog->size] =
            fingerprint(backlog, backlog->far_end, stream->far_rate, stream->channels);
    }
    int count = (int)(backlog->known - first), at = (int)(first % backlog->size);
    backlog->scored = most(backlog->scored, count);
    COUNT (i, backlog->scored) backlog->scores[i] *= BACKLOG_MEMORY;
    uint64_t heard = fingerprint(backlog, values_of(&backlog->mic), stream->rate, 1);
    COUNT (i, heard ? count : 0) {
        uint64_t played = backlog->prints[at];
        if (played) backlog->scores[i] += (float)(BACKLOG_BITS - 2 * bits_set(played ^ heard)) * (1.f / BACKLOG_BITS);
        at = at + 1 < backlog->size ? at + 1 : 0;
    }
}

static inline float pair_at(const Backlog *backlog, int i) {
    return backlog->scores[i] + (i + 1 < backlog->scored ? backlog->scores[i + 1] : 0);
}

/* Or -1. */
static double best_place(const Backlog *backlog) {
    const float *scores = backlog->scores;
    float best = 0;
    COUNT (i, backlog->scored) best = larger(scores[i], best);
    if (best < BACKLOG_CLEAR) return -1;
    int peak = 0;
    best = -INFINITY;
    COUNT (i, backlog->scored) best = larger(pair_at(backlog, i), best);
    while (peak + 1 < backlog->scored &&
           pair_at(backlog, peak) < (peak < BACKLOG_PAST ? BACKLOG_IN_STEP : BACKLOG_AS_GOOD) * best)
        peak++;
    while (peak + 1 < backlog->scored && scores[peak + 1] > scores[peak]) peak++;
    if (peak == 0 || peak == backlog->scored - 1) return peak;
    double before = scores[peak - 1], top = scores[peak], after = scores[peak + 1];
    return peak + (before - after) / fmin(2 * (before - 2 * top + after), -1e-9);
}

static inline int64_t skippable(const Backlog *backlog) {
    return backlog->shortest[backlog->shortest[1] < backlog->shortest[0]];
}

static void end_hop(diffaec_stream *stream) {
    Backlog *backlog = &stream->backlog;
    FarQueue *queue = &stream->queue;
    int64_t head = backlog->expected, rate = stream->far_rate, *shortest = backlog->shortest;
    backlog->hops++;
    if (length_of(queue) >= BACKLOG_LEAST_SKIP * rate && head_of(queue) == head) {
        int64_t first = head * BACKLOG_RATE / (BACKLOG_HOP * rate) - BACKLOG_PAST;
        score_places(stream, first);
        double place = best_place(backlog), lead = (first + place) * BACKLOG_HOP / BACKLOG_RATE * rate - head;
        int64_t skip = (int64_t)fmin(skippable(backlog), lead + (double)BACKLOG_WANTED_DELAY * rate);
        if (place >= 0 && lead > -BACKLOG_LEAST_DELAY * rate && skip >= BACKLOG_LEAST_SKIP * rate) {
            queue->taken = head + skip;
            backlog->skipped += skip, shortest[0] = shortest[1] = 0;
            rest(&stream->lateness, 1);
        }
    }
    if (backlog->hops % BACKLOG_SPELL == 0) shortest[1] = shortest[0], shortest[0] = length_of(queue);
}

static void take_far_end(diffaec_stream *stream, const float *mic, int samples, float *far_end, int frames) {
    Backlog *backlog = &stream->backlog;
    FarQueue *queue = &stream->queue;
    clear(far_end, frames * stream->channels);
    for (int done = 0, given = 0; done < samples;) {
        int missing = (int)(end_of(backlog->hops + 1, stream->rate) - backlog->heard);
        int count = least_of(samples - done, missing);
        take_in(move_on(&backlog->mic, count) + backlog->mic.length, mic + done, count, 1);
        done += count, backlog->heard += count;
        int wanted = (int)((int64_t)frames * done / samples) - given;
        int64_t head = head_of(queue), queued = queue->end - head;
        if (head != backlog->expected) clear(backlog->scores, backlog->scored), backlog->scored = 0;
        int there = queued < wanted ? (int)queued : wanted;
        read_queue(stream, head, there, far_end + given * stream->channels);
        queue->taken = head + there;
        backlog->expected = head + wanted, given += wanted;
        if (queued - there < backlog->shortest[0]) backlog->shortest[0] = queued - there;
        if (count == missing) end_hop(stream);
    }
}

#endif
