/* See earlier/retired_parts.py. */
#ifndef DIFFAEC_RETIRED_PARTS_H
#define DIFFAEC_RETIRED_PARTS_H

#include "../dsp/envelopes.h"
#include "../dsp/loudspeaker.h"

/* Given that the delay has moved. */
static int has_jumped(const Grid *moments) {
    return sum_of(vrow(moments, 2), moments->columns) <
           RETIRED_PARTS_FITTING * sum_of(vrow(moments, 1), moments->columns);
}

/* Before `follow`. */
static void start_over(FilterState *state) {
    COUNT (b, state->uncertainty.rows)
        EACH (k, state->uncertainty.columns)
            vrow(&state->uncertainty, b)[k] += power(get(spectrum(&state->weights, b), k));
    forget(&state->weights, 0, state->uncertainty.rows);
}

static int is_digital_silence(diffaec_call *call) {
    return loudest(row(&call->work.input, RECORDED), call->model->config.block) == 0;
}

#endif
