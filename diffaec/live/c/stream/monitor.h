/* See live/monitor.py. */
#ifndef DIFFAEC_MONITOR_H
#define DIFFAEC_MONITOR_H

#include "../dsp/delay.h"
#include "../stream.h"
#include "lateness.h"

/* In samples at 16 kHz, of the strongest tap that `learnt_paths` gives. */
static int echo_delay(diffaec_call *call) {
    const Config *config = &call->model->config;
    float *taps = frame(call, CLEANED), largest = 0;
    int place = 0;
    COUNT (b, config->partitions) {
        Spectrum weights = spectrum(&call->adaptive.filter.weights, b);
        inverse_alone(&call->model->fourier, &call->work.transform, weights, taps);
        COUNT (i, config->block)
            if (fabsf(taps[i]) > largest) largest = fabsf(taps[i]), place = b * config->block + i;
    }
    return blocks_behind(&call->alignment.delay) * config->block + place;
}

static void end_spell(diffaec_stream *stream) {
    Monitor *monitor = &stream->monitor;
    const diffaec_call *call = stream->call;
    int block = call->model->config.block;
    double far_end = monitor->far_end / (MONITOR_SPELL_SECONDS * stream->rate);
    monitor->far_peak = fmax(0.99 * monitor->far_peak, far_end);
    int plays = far_end > fmax(MONITOR_SILENT_POWER, 0.01 * monitor->far_peak);
    monitor->played = (2 * monitor->played + plays) % (1 << MONITOR_PLAYED);
    float score = call->alignment.delay.scores.data[0];
    if (score > MONITOR_CLEAR_SCORE && peak_of(&call->alignment.delay) * block >= MONITOR_IN_TIME)
        rest(&stream->lateness, LATENESS_REST);
    else
        look(&stream->lateness, plays);
    float spells = (float)blocks_behind(&call->alignment.delay) * block / RATE / MONITOR_SPELL_SECONDS;
    int is_due = monitor->played >> (int)smaller(rintf(spells), MONITOR_PLAYED - 1) & 1;
    if (monitor->played) {
        int is_late = late_by(&stream->lateness) > 0;
        if (score > MONITOR_CLEAR_SCORE && !is_late) monitor->found = 1, monitor->lost = 0;
        monitor->doubts =
            is_late || score < MONITOR_FAINT_SCORE ? least_of(monitor->doubts + is_due, MONITOR_DOUBTS) : 0;
        if (monitor->found && (monitor->doubts >= MONITOR_DOUBTS || is_late))
            monitor->found = monitor->count = 0, monitor->lost = 1;
    }
    if (monitor->found && is_due) {
        double reduction = 10 * log10((monitor->mic + 1e-20) / (monitor->near + 1e-20));
        memmove(monitor->reductions + 1, monitor->reductions, sizeof(float) * (MONITOR_SPELLS - 1));
        monitor->reductions[0] = (float)fmin(MONITOR_INAUDIBLE_DB, reduction);
        monitor->count = least_of(monitor->count + 1, MONITOR_SPELLS);
    }
    monitor->mic = monitor->far_end = monitor->near = 0;
}

static float energy(const float *samples, int count) {
    vec sum = splat(0);
    float rest = 0;
    int i = 0;
    for (; i + LANES <= count; i += LANES) sum += unaligned(samples + i) * unaligned(samples + i);
    for (; i < count; i++) rest += samples[i] * samples[i];
    return total(sum) + rest;
}

#endif
