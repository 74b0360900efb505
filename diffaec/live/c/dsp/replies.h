/* See dsp/replies.py. */
#ifndef DIFFAEC_REPLIES_H
#define DIFFAEC_REPLIES_H

#include "framing.h"

/* Returns whether the result is to be muted. */
static int watch_replies(diffaec_call *call, const float *far_end, int moved) {
    const Config *config = &call->model->config;
    RepliesState *state = &call->result.replies;
    float *level = state->level.data, *quiet = state->quiet.data, *age = state->age.data;
    float *score = state->score.data, *last = state->last.data, *habit = state->habit.data, *busy = state->busy.data;
    float far_power = 0, peak = *call->alignment.delay.peak.data,
          never = (float)(REPLIES_HELD_BLOCKS + config->delay_blocks);
    COUNT (i, config->block) far_power += far_end[i] * far_end[i];
    far_power /= config->block;
    *level = larger(REPLIES_FAR_MEMORY * *level, far_power);
    *quiet = far_power <= REPLIES_QUIET * *level ? smaller(*quiet + 1, REPLIES_PAUSE_BLOCKS + 1) : 0;
    *score = larger(*score, *call->alignment.delay.scores.data);

    if (*quiet == REPLIES_PAUSE_BLOCKS) {
        int sure = *score > REPLIES_SURE, changed = sure && *last > 0 && fabsf(peak + 1 - *last) > 1;
        *habit = smaller(REPLIES_HABIT_MEMORY * *habit + changed, 2);
        if (sure) *last = peak + 1;
        *busy = 0;
    }
    if (*quiet >= REPLIES_PAUSE_BLOCKS) {
        float kept = sum_of(vrow(&call->observed.kept, 0), call->model->config.bins) / call->model->config.bins;
        *busy = larger(REPLIES_BUSY_MEMORY * *busy, kept / (*call->observed.levels.data + SILENCE));
        *age = *score = 0;
        return 0;
    }
    *age = moved ? never : smaller(*age + (far_power > REPLIES_LOUD * *level ? 1 : REPLIES_SOFT_PACE), never);
    return *habit > REPLIES_HABIT && *busy < REPLIES_BUSY && *age < REPLIES_HELD_BLOCKS + peak;
}

#endif
