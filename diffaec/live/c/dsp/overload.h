/* See dsp/overload.py. */
#ifndef DIFFAEC_OVERLOAD_H
#define DIFFAEC_OVERLOAD_H

#include "loudspeaker.h"

static void drop_overloud(diffaec_call *call) {
    COUNT (signal, call->model->config.signals) {
        float *samples = row(&call->work.input, signal), *held = row(&call->inputs.overload.peak, signal);
        float *leeway = row(&call->inputs.overload.leeway, signal), peak = loudest(samples, call->model->config.block);
        float limit = (*held > 0 ? larger(OVERLOAD_JUMP * *held, OVERLOAD_FULL_SCALE) : OVERLOAD_JUMP) * (1 + *leeway);
        int kept = peak <= limit || *held > OVERLOAD_JUMP;
        *leeway = kept ? 0 : OVERLOAD_GROWTH * (1 + *leeway) - 1;
        *held = larger(OVERLOAD_MEMORY * *held, kept ? peak : 0);
        if (!kept) clear(samples, call->model->config.block);
    }
}

#endif
