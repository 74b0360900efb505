/* See dsp/mute.py. */
#ifndef DIFFAEC_MUTE_H
#define DIFFAEC_MUTE_H

#include "loudspeaker.h"

static int is_muted(diffaec_call *call) {
    return loudest(row(&call->work.input, RECORDED), call->model->config.block) == 0;
}

#endif
