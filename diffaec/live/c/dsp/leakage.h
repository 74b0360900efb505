/* See dsp/leakage.py. */
#ifndef DIFFAEC_LEAKAGE_H
#define DIFFAEC_LEAKAGE_H

#include "framing.h"

static void expect_leakage(diffaec_call *call) {
    LeakageState *state = &call->observed.leakage;
    int bins = call->model->config.bins;
    const vec *sources[] = {powers(call, LEADER_POWER), powers(call, ECHO_POWER), NULL},
              *removed = vrow(&state->removed, 0);
    vec whole = splat(sum_of(sources[0], bins) / bins);
    COUNT (i, REFERENCES) {
        vec *reference = vrow(&state->references, i), *explaining = vrow(&state->explaining, i);
        vec *expected = powers(call, EXPECTED_POWER + i);
        EACH (k, bins) {
            reference[k] = smooth(reference[k], sources[i] ? sources[i][k] : whole, LEAKAGE_REFERENCE_MEMORY);
            expected[k] =
                reference[k] / (explaining[k] + (float)(1 - LEAKAGE_GAIN_MEMORY) * reference[k] + SILENCE) * removed[k];
        }
    }
}

static void learn_leakage(diffaec_call *call) {
    LeakageState *state = &call->observed.leakage;
    const vec *mask = powers(call, steering_mask(call));
    COUNT (i, REFERENCES + 1) {
        vec *mean = i < REFERENCES ? vrow(&state->explaining, i) : vrow(&state->removed, 0);
        const vec *value = i < REFERENCES ? vrow(&state->references, i) : powers(call, ERROR_POWER);
        EACH (k, call->model->config.bins)
            mean[k] = smooth(mean[k], (1 - mask[k]) * (1 - mask[k]) * value[k], LEAKAGE_GAIN_MEMORY);
    }
}

#endif
