/* See live/monitor.py. */
#ifndef DIFFAEC_MONITOR_H
#define DIFFAEC_MONITOR_H

#include "../dsp/delay.h"
#include "../stream.h"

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
    return blocks_behind(&call->delay) * config->block + place;
}

static float best_coherence(const Spectra *cross, const float *chance) {
    float best = 0;
    for (int lag = 1; lag < cross->real.rows; lag++) {
        vec sum = splat(0);
        EACH (k, cross->real.columns) sum += power(get(spectrum(cross, lag), k));
        best = larger(best, total(sum) / (chance[lag] + cross->real.columns));
    }
    return best;
}

static int look(Monitor *monitor, const diffaec_call *call) {
    float score = call->delay.scores.data[0], ahead = 0;
    if (call->model->config.envelopes) {
        ahead = best_coherence(&call->delay.reverse.cross, call->delay.reverse.chance.data);
        if (!(ahead > 1.5f * best_coherence(&call->delay.cross, call->delay.chance.data))) ahead = 0;
    }
    monitor->far_end_late = ahead > MONITOR_CLEAR_SCORE || (monitor->far_end_late && score < 2 * MONITOR_CLEAR_SCORE);
    if (score > MONITOR_CLEAR_SCORE && !ahead && !monitor->far_end_late) monitor->found = 1, monitor->lost = 0;
    return score < (monitor->far_end_late ? MONITOR_CLEAR_SCORE : MONITOR_FAINT_SCORE);
}

static void end_spell(Monitor *monitor, diffaec_call *call) {
    double far_end = monitor->far_end / monitor->samples;
    monitor->far_peak = fmax(0.99 * monitor->far_peak, far_end);
    int plays = far_end > fmax(MONITOR_SILENT_POWER, 0.01 * monitor->far_peak);
    monitor->played = (2 * monitor->played + plays) % (1 << MONITOR_PLAYED);
    float spells = (float)blocks_behind(&call->delay) * call->model->config.block / RATE / MONITOR_SPELL_SECONDS;
    int is_due = monitor->played >> (int)smaller(rintf(spells), MONITOR_PLAYED - 1) & 1;
    if (monitor->played) {
        monitor->doubts = look(monitor, call) ? least_of(monitor->doubts + is_due, MONITOR_DOUBTS) : 0;
        if (monitor->found && monitor->doubts >= MONITOR_DOUBTS) monitor->found = monitor->count = 0, monitor->lost = 1;
    }
    if (monitor->found && is_due) {
        double reduction = 10 * log10((monitor->mic + 1e-20) / (monitor->near + 1e-20));
        memmove(monitor->reductions + 1, monitor->reductions, sizeof(float) * (MONITOR_SPELLS - 1));
        monitor->reductions[0] = (float)fmin(MONITOR_INAUDIBLE_DB, reduction);
        monitor->count = least_of(monitor->count + 1, MONITOR_SPELLS);
    }
    monitor->samples = 0, monitor->mic = monitor->far_end = monitor->near = 0;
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
