/* See dsp/stereo.py. */
#ifndef DIFFAEC_STEREO_H
#define DIFFAEC_STEREO_H

#include "delay.h"
#include "kalman.h"

/* In place of left and right. */
static void mid_and_side(diffaec_call *call) {
    vec *mid = vrow(&call->work.input, FAR_INPUT), *side = vrow(&call->work.input, SIDE_INPUT);
    EACH (k, call->model->config.block) {
        vec left = mid[k], right = side[k];
        mid[k] = (left + right) / 2, side[k] = (left - right) / 2;
    }
}

/* Aligns the side, adds its powers to the mid's, and lets the filter hear it. */
static void hear_side(diffaec_call *call) {
    const Config *config = &call->model->config;
    copy(push(&call->alignment.side), row(&call->work.input, SIDE_INPUT), config->block);
    frame_at(call, SIDE_ALIGNED, &call->alignment.side, just_ahead(&call->alignment.delay));
    frame_at(call, SIDE_LEADER, &call->alignment.side, call->work.leader);
    frame_at(call, SIDE_SOUND, &call->alignment.side, blocks_behind(&call->alignment.delay));
    apply_window(call, SIDE_ALIGNED), apply_window(call, SIDE_LEADER);
    rfft(call, SIDE_ALIGNED, SIDE_SOUND);
    COUNT (i, 2)
        EACH (k, config->bins) powers(call, ALIGNED_POWER + i)[k] += power(get(heard(call, SIDE_ALIGNED + i), k));
    put_far_end_at(call, config->partitions, SIDE_SOUND);
}

#endif
