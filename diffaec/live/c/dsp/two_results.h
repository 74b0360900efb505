/* See dsp/two_results.py. */
#ifndef DIFFAEC_TWO_RESULTS_H
#define DIFFAEC_TWO_RESULTS_H

#include "ceiling.h"

/* Of the row CLEANED and its mask, towards ECHO_ONLY and its mask. */
static void blend(diffaec_call *call) {
    Spectrum speech = heard(call, CLEANED), echo_only = heard(call, ECHO_ONLY);
    vec *mask = powers(call, MASK), share = splat(call->room_share);
    EACH (k, call->model->config.bins) {
        put(speech, k, plus(get(speech, k), scaled(minus(get(echo_only, k), get(speech, k)), share)));
        mask[k] += (powers(call, ECHO_ONLY_MASK)[k] - mask[k]) * share;
    }
}

static void keep_echo_only(diffaec_call *call) {
    TwoResultsState *state = &call->result.two_results;
    synthesise(call, ECHO_ONLY, state->overlap.data, state->echo_only.data);
    limit_bursts(state->echo_only.data, call->mic.data, call->model->config.block);
}

#endif
