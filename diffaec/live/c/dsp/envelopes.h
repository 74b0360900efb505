/* See dsp/envelopes.py. */
#ifndef DIFFAEC_ENVELOPES_H
#define DIFFAEC_ENVELOPES_H

#include "delay.h"

static void correlate_shapes(diffaec_call *call, const float *far_bands) {
    static const float memories[] = {ENVELOPES_SLOW_MEMORY, ENVELOPES_FAST_MEMORY},
                       scant[] = {ENVELOPES_SLOW_SCANT, ENVELOPES_FAST_SCANT};
    EnvelopesState *state = &call->alignment.envelopes;
    int probes = call->model->config.probes;
    COUNT (signal, 2) {
        const float *real = row(&call->work.white.real, signal), *imag = row(&call->work.white.imag, signal);
        float *centre = row(&state->centres, signal), *shape = row(&call->work.shapes, signal);
        COUNT (k, probes) {
            shape[k] = real[k] * real[k] + imag[k] * imag[k] - centre[k];
            centre[k] += (1 - ENVELOPES_CENTRE_MEMORY) * shape[k];
        }
        float mean = sum_of((vec *)shape, probes) / probes;
        COUNT (k, probes) shape[k] -= mean;
    }
    copy(push(&state->far_shapes), row(&call->work.shapes, 1), probes);
    copy(push(&state->far_bands), far_bands, state->far_bands.columns);

    const vec *mic = vrow(&call->work.shapes, 0);
    COUNT (lag, state->far_shapes.rows) {
        const vec *played = vrow(&state->far_shapes, lag);
        vec product = splat(0), energy = splat(0);
        EACH (k, probes) product += played[k] * mic[k], energy += played[k] * played[k] + mic[k] * mic[k];
        per_delay(call, PRODUCTS)[lag] = total(product), per_delay(call, ATTENTION)[lag] = total(energy);
    }
    COUNT (span, 2) {
        vec *products = vrow(&state->products, span), *energies = vrow(&state->energies, span);
        EACH (k, state->far_shapes.rows) {
            products[k] = memories[span] * products[k] + ((vec *)per_delay(call, PRODUCTS))[k] / (float)probes;
            energies[k] = memories[span] * energies[k] + ((vec *)per_delay(call, ATTENTION))[k] / (2.f * probes);
            ((vec *)per_delay(call, SLOW_CORRELATIONS + span))[k] = products[k] / (energies[k] + scant[span]);
        }
    }
}

static inline float shape_score(float correlation) {
    return correlation > 0 ? ENVELOPES_SCORE_GAIN * correlation * correlation : 0;
}

static void shape_cues(diffaec_call *call, float *cues) {
    COUNT (span, 2) {
        const float *correlations = per_delay(call, SLOW_CORRELATIONS + span);
        cues[span] = 4 * correlations[peak_of(&call->alignment.delay)];
        cues[2 + span] = 4 * correlations[strongest(correlations, 0, call->model->config.delay_blocks)];
    }
}

static void add_evidence(diffaec_call *call, const float *far_bands) {
    correlate_shapes(call, far_bands);
    COUNT (lag, call->model->config.delay_blocks)
        per_delay(call, SCORES)[lag] += shape_score(per_delay(call, SLOW_CORRELATIONS)[lag]);
    shape_cues(call, call->work.cues.data + CUES);
}

/* Correlations are within 1, so the softmax needs no offset. */
static void attend(diffaec_call *call, vec *attended) {
    const Grid *far_bands = &call->alignment.envelopes.far_bands;
    vec *slow = (vec *)per_delay(call, SLOW_CORRELATIONS), *fast = (vec *)per_delay(call, FAST_CORRELATIONS);
    float *weights = per_delay(call, ATTENTION);
    EACH (k, far_bands->rows) ((vec *)weights)[k] = vexp(ENVELOPES_SHARPNESS * (slow[k] + fast[k]));
    clear(weights + far_bands->rows, call->work.per_delay.stride - far_bands->rows);
    float sum = sum_of((vec *)weights, far_bands->rows);
    EACH (k, far_bands->columns) {
        vec weighed = splat(0);
        COUNT (lag, far_bands->rows) weighed += weights[lag] * vrow(far_bands, lag)[k];
        attended[k] = weighed * (call->work.credit / sum);
    }
}

static float hole_cue(const float *samples, int block) {
    float quarters[4] = {0}, sum = 0, least = INFINITY;
    COUNT (i, block / 2)
        COUNT (q, 4) quarters[q] += samples[q * block / 2 + i] * samples[q * block / 2 + i];
    COUNT (q, 4) sum += quarters[q], least = smaller(least, quarters[q]);
    return -logf((least + SILENCE) / (sum / 4 + SILENCE) + 1e-5f) / 4;
}

#endif
