/* See dsp/coherence.py. */
#ifndef DIFFAEC_COHERENCE_H
#define DIFFAEC_COHERENCE_H

#include "framing.h"

#define WHITENING_MEMORY 0.95
#define CORRELATION_MEMORY 0.98f
#define CHANCE_MARGIN 3.f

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
        vec *levels = vrow(&call->delay.levels, signal);
        COUNT (k, model->probes) {
            ((float *)white.real)[k] = ((float *)from.real)[first_probe(&model->config) + 2 * k];
            ((float *)white.imag)[k] = ((float *)from.imag)[first_probe(&model->config) + 2 * k];
        }
        EACH (k, model->probes) {
            vec energy = power(get(white, k));
            levels[k] = smooth(levels[k], energy, WHITENING_MEMORY);
            put(white, k, scaled(get(white, k), 1 / vsqrt(energy + 0.3f * levels[k] + SILENCE)));
        }
    }
}

static void correlate(Correlator *state, Spectrum first, Spectrum second, float *scores) {
    int probes = state->cross.real.columns;
    float *chance = state->chance.data;
    push_spectrum(&state->spectra, first);
    COUNT (lag, state->chance.columns) {
        Spectrum earlier = spectrum(&state->spectra, lag), cross = spectrum(&state->cross, lag);
        vec by_chance = splat(0), found = splat(0);
        EACH (k, probes) {
            cvec product = times_conjugate(get(earlier, k), get(second, k));
            cvec sum = plus(scaled(get(cross, k), splat(CORRELATION_MEMORY)), product);
            put(cross, k, sum);
            by_chance += power(product), found += power(sum);
        }
        chance[lag] = CORRELATION_MEMORY * CORRELATION_MEMORY * chance[lag] + total(by_chance);
        scores[lag] = total(found) / (chance[lag] + probes);
    }
}

static void lead_cues(const float *lags, int count, const float *leads, float *cues) {
    float ahead = leads[strongest(leads, 1, 1 + LEADS)], behind = lags[strongest(lags, count > 1, count)];
    cues[0] = log1pf(ahead) - 1, cues[1] = 4 * larger(ahead - behind, 0) / (ahead + behind + CHANCE_MARGIN);
}

static float sidetone(const Spectra *cross, float lead) {
    float straight = 0, bent = 0;
    COUNT (lag, lead > 1.5f / 4 ? cross->real.rows - 1 : 0) {
        const float *real = row(&cross->real, lag), *imag = row(&cross->imag, lag);
        const float *next_real = row(&cross->real, lag + 1), *next_imag = row(&cross->imag, lag + 1);
        float along = 0, across = 0, length = 0;
        COUNT (k, cross->real.columns - 1) {
            float a = real[k] + next_real[k], b = imag[k] + next_imag[k];
            float c = real[k + 1] + next_real[k + 1], d = imag[k + 1] + next_imag[k + 1];
            float x = c * a + d * b, y = d * a - c * b;
            along += x, across += y, length += sqrtf(x * x + y * y + SILENCE);
        }
        straight = larger(straight, along * along + across * across), bent = larger(bent, length * length);
    }
    return clamp(4 * lead - 1.5f, 0, 1) * clamp(7 * straight / (bent + 1) - 5.6f, 0, 1);
}

#endif
