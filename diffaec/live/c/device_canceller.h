/* See models/device_canceller.py. Each step_*.c compiles this for one kind of vector. */
#ifndef DIFFAEC_DEVICE_CANCELLER_H
#define DIFFAEC_DEVICE_CANCELLER_H

#include "earlier/band_postfilter.h"
#include "networks/interface.h"
#include "networks/token_network.h"
#include "stages/adapt.h"
#include "stages/align.h"
#include "stages/mend.h"
#include "stages/observe.h"
#include "stages/output.h"
#include "stages/predict.h"

static void decide(diffaec_call *call) {
    const Config *config = &call->model->config;
    (config->token_network ? token_network : band_postfilter)(call);
    COUNT (i, config->learned_control ? 0 : CONTROLS)
        EACH (k, config->bins) steering(call, NEAR_FACTOR + i)[k] = splat(1);
    if (call->record) record_observation(call);
    complete_decision(call);
    track_mask(call);
    if (config->leakage) learn_leakage(call);
}

static void step(diffaec_call *call, float *out) {
    const float *mic = row(&call->work.input, MIC_INPUT), *far_end = row(&call->work.input, FAR_INPUT);
    mend(call);
    int moved = align_far_end(call, mic, far_end);
    int is_held = call->model->config.replies && watch_replies(call, far_end, moved);
    predict(call, moved);
    estimate(call, mic);
    observe(call);
    decide(call);
    adapt(call);
    output(call, is_held, out);
    copy(call->mic.data, mic, call->model->config.block);
}

#endif
