/* See dsp/slow_filter.py. */
#ifndef DIFFAEC_SLOW_FILTER_H
#define DIFFAEC_SLOW_FILTER_H

#include "kalman.h"

/* From the padded spectra in rows OWN and DIFFERENCE, adds the slow filter's share to `echo`. */
static void improve(diffaec_call *call, float *echo) {
    Spectrum error = heard(call, OWN), difference = heard(call, DIFFERENCE);
    vec *side = vrow(&call->adaptive.slow.moments, 0), *energy = vrow(&call->adaptive.slow.moments, 1);
    EACH (k, call->model->config.bins) {
        side[k] = smooth(side[k], times_conjugate(get(error, k), get(difference, k)).real, SLOW_FILTER_MIX_MEMORY);
        energy[k] = smooth(energy[k], power(get(difference, k)), SLOW_FILTER_MIX_MEMORY);
        put(difference, k, scaled(get(difference, k), vclamp(side[k] / (energy[k] + SILENCE), 0, 1)));
    }
    irfft(call, DIFFERENCE, DIFFERENCE);
    const float *correction = newer_half(call, DIFFERENCE);
    COUNT (i, call->model->config.block) echo[i] += correction[i];
}

static void average(diffaec_call *call) {
    vec memory = splat((float)call->model->config.slow_memory);
    COUNT (b, call->model->config.all_partitions) {
        Spectrum lag = spectrum(&call->adaptive.slow.lag, b), before = spectrum(&call->work.before, b);
        Spectrum after = spectrum(&call->adaptive.filter.weights, b);
        EACH (k, call->model->config.bins)
            put(lag, k, scaled(minus(plus(get(lag, k), get(before, k)), get(after, k)), memory));
    }
}

#endif
