/* See dsp/holes.py. */
#ifndef DIFFAEC_HOLES_H
#define DIFFAEC_HOLES_H

#include "framing.h"

/* Writes the row MISSED_POWER. */
static void missed_echo(diffaec_call *call, const float *far_frame) {
    HolesState *state = &call->observed.holes;
    int bins = call->model->config.bins, block = call->model->config.block, empty = 0;
    vec *held = vrow(&state->held, 0), *missed = powers(call, MISSED_POWER);
    EACH (k, bins) held[k] = hold_peak(held[k], 2 * powers(call, ALIGNED_POWER)[k], HOLES_MEMORY), missed[k] = splat(0);
    float least = HOLES_EMPTY * sum_of(held, bins) / bins;
    COUNT (i, block) empty += far_frame[2 * i] * far_frame[2 * i] + far_frame[2 * i + 1] * far_frame[2 * i + 1] < least;
    *push(&state->shares) = (float)empty / block;
    COUNT (b, state->shares.rows) {
        Spectrum w = spectrum(&call->adaptive.filter.weights, b);
        float share = *row(&state->shares, b);
        EACH (k, share ? bins : 0) missed[k] += share * held[k] * power(get(w, k));
    }
}

#endif
