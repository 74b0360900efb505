/* See stages/mend.py. */
#ifndef DIFFAEC_MEND_H
#define DIFFAEC_MEND_H

#include "../dsp/offset.h"
#include "../dsp/overload.h"
#include "../dsp/stereo.h"

static void mend(diffaec_call *call) {
    const Config *config = &call->model->config;
    if (config->stereo) mid_and_side(call);
    if (config->overload) drop_overloud(call);
    copy(row(&call->work.input, RECORDED), row(&call->work.input, MIC_INPUT), config->block);
    if (config->dc_blocker) remove_offsets(call);
}

#endif
