/* See dsp/envelopes.py. */
#ifndef DIFFAEC_ENVELOPES_H
#define DIFFAEC_ENVELOPES_H

#include "framing.h"

#define CENTRE_MEMORY 0.8f
#define SCORE_GAIN 60.f
#define SHARPNESS 12.f

/* The rows of `Work.per_delay`. */
enum { COHERENCES, SCORES, SLOW_CORRELATIONS, FAST_CORRELATIONS, ATTENTION };

static inline float *per_delay(diffaec_call *call, int which) { return row(&call->work.per_delay, which); }

static void correlate_shapes(diffaec_call *call, const float *far_bands) {
    static const float memories[] = {0.99f, 0.9f}, scant[] = {2, 0.2f};
    EnvelopeState *state = &call->delay.shapes;
    int probes = call->model->probes;
    COUNT (signal, 2) {
        const float *real = row(&call->work.white.real, signal), *imag = row(&call->work.white.imag, signal);
        float *centre = row(&state->centres, signal), *shape = row(&call->work.shapes, signal);
        COUNT (k, probes) {
            shape[k] = real[k] * real[k] + imag[k] * imag[k] - centre[k];
            centre[k] += (1 - CENTRE_MEMORY) * shape[k];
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
        per_delay(call, SCORES)[lag] = total(product), per_delay(call, ATTENTION)[lag] = total(energy);
    }
    COUNT (span, 2) {
        vec *products = vrow(&state->products, span), *energies = vrow(&state->energies, span);
        EACH (k, state->far_shapes.rows) {
            products[k] = memories[span] * products[k] + ((vec *)per_delay(call, SCORES))[k] / (float)probes;
            energies[k] = memories[span] * energies[k] + ((vec *)per_delay(call, ATTENTION))[k] / (2.f * probes);
            ((vec *)per_delay(call, SLOW_CORRELATIONS + span))[k] = products[k] / (energies[k] + scant[span]);
        }
    }
}

static inline float shape_score(float correlation) {
    return correlation > 0 ? SCORE_GAIN * correlation * correlation : 0;
}

/* Correlations are within 1, so the softmax needs no offset. */
static void attend(diffaec_call *call, vec *attended) {
    const Grid *far_bands = &call->delay.shapes.far_bands;
    vec *slow = (vec *)per_delay(call, SLOW_CORRELATIONS), *fast = (vec *)per_delay(call, FAST_CORRELATIONS);
    float *weights = per_delay(call, ATTENTION);
    EACH (k, far_bands->rows) ((vec *)weights)[k] = vexp(SHARPNESS * (slow[k] + fast[k]));
    clear(weights + far_bands->rows, call->work.per_delay.stride - far_bands->rows);
    float sum = sum_of((vec *)weights, far_bands->rows);
    EACH (k, far_bands->columns) {
        vec weighed = splat(0);
        COUNT (lag, far_bands->rows) weighed += weights[lag] * vrow(far_bands, lag)[k];
        attended[k] = weighed / sum;
    }
}

#endif
