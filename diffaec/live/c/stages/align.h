/* See stages/align.py. */
#ifndef DIFFAEC_ALIGN_H
#define DIFFAEC_ALIGN_H

#include "../dsp/envelopes.h"
#include "../dsp/second_echo.h"
#include "../dsp/sidetone.h"

static int align_far_end(diffaec_call *call, const float *mic, const float *far_end) {
    const Config *config = &call->model->config;
    vec *newest = vrow(&call->work.far_bands, 1);
    join(call, MIC, call->mic.data, mic), apply_window(call, MIC);
    join(call, FAR_END, row(&call->alignment.delay.far_blocks, 0), far_end), apply_window(call, FAR_END);
    rfft(call, MIC, FAR_END);
    take_power(call, MIC_POWER, MIC);
    listen_for_delays(call, far_end);
    if (config->envelopes) {
        take_power(call, FAR_POWER, FAR_END);
        in_bands(call->model, powers(call, FAR_POWER), (float *)newest);
        add_evidence(call, (float *)newest);
        discredit(call);
    }
    set_aside(call);
    int moved = align(call);
    if (config->envelopes) {
        COUNT (i, 2) call->work.cues.data[CUES + 6 + i] = hole_cue(frame(call, ALIGNED + i), config->block);
        vec *played = vrow(&call->alignment.envelopes.played, 0);
        attend(call, vrow(&call->work.far_bands, 0));
        EACH (k, config->bands)
            newest[k] = played[k] = hold_peak(played[k], call->work.credit * newest[k], ENVELOPES_PLAYED_MEMORY);
    }
    return moved;
}

#endif
