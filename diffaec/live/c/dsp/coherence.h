/* See dsp/coherence.py. */
#ifndef DIFFAEC_COHERENCE_H
#define DIFFAEC_COHERENCE_H

#include "framing.h"

static int strongest(const float *values, int first, int end) {
    int best = first;
    for (int i = first; i < end; i++)
        if (values[i] > values[best]) best = i;
    return best;
}

static void whiten(diffaec_call *call) {
    const diffaec_model *model = call->model;
    COUNT (signal, 2) {
        Spectrum from = heard(call, MIC + signal), white = spectrum(&call->work.white, signal);
        vec *levels = vrow(&call->alignment.delay.levels, signal);
        COUNT (k, model->config.probes) {
            ((float *)white.real)[k] = ((float *)from.real)[first_probe(&model->config) + 2 * k];
            ((float *)white.imag)[k] = ((float *)from.imag)[first_probe(&model->config) + 2 * k];
        }
        EACH (k, model->config.probes) {
            vec energy = power(get(white, k));
            levels[k] = smooth(levels[k], energy, COHERENCE_WHITENING_MEMORY);
            put(white, k, scaled(get(white, k), 1 / vsqrt(energy + 0.3f * levels[k] + SILENCE)));
        }
    }
}

/* The first three are the fields of a `Correlator`. */
static void correlate(Spectra *spectra, const Spectra *crosses, float *chance, Spectrum first, Spectrum second,
                      float *scores) {
    int probes = crosses->real.columns;
    push_spectrum(spectra, first);
    COUNT (lag, crosses->real.rows) {
        Spectrum earlier = spectrum(spectra, lag), cross = spectrum(crosses, lag);
        vec by_chance = splat(0), found = splat(0);
        EACH (k, probes) {
            cvec product = times_conjugate(get(earlier, k), get(second, k));
            cvec sum = plus(scaled(get(cross, k), splat(COHERENCE_CORRELATION_MEMORY)), product);
            put(cross, k, sum);
            by_chance += power(product), found += power(sum);
        }
        chance[lag] = COHERENCE_CORRELATION_MEMORY * COHERENCE_CORRELATION_MEMORY * chance[lag] + total(by_chance);
        scores[lag] = total(found) / (chance[lag] + probes);
    }
}

#endif
