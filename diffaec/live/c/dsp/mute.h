/* See dsp/mute.py. */
#ifndef DIFFAEC_MUTE_H
#define DIFFAEC_MUTE_H

#include "framing.h"

static int by_missing_echo(diffaec_call *call, const float *mic, const float *echo) {
    float *has_fitted = call->adaptive.mute.has_fitted.data, *level = call->adaptive.mute.level.data;
    float heard = SILENCE, expected = SILENCE, missed = SILENCE;
    COUNT (i, call->model->config.block)
        heard += mic[i] * mic[i], expected += echo[i] * echo[i], missed += (mic[i] - echo[i]) * (mic[i] - echo[i]);
    if (heard < MUTE_RISE * *level)
        *level = smaller(*level, MUTE_MEMORY * *level + (1 - MUTE_MEMORY) * heard);
    else
        *level = *has_fitted > 0 && expected > MUTE_MISSING * heard ? heard : 0;
    *has_fitted = (*has_fitted > 0 || heard > MUTE_FITTING * missed) && *level == 0;
    return *level > 0;
}

#endif
