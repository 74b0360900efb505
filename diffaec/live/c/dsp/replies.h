/* See dsp/replies.py. */
#ifndef DIFFAEC_REPLIES_H
#define DIFFAEC_REPLIES_H

#include "framing.h"

#define FAR_MEMORY 0.999f
#define QUIET 3e-5f
#define LOUD 1e-2f
#define SURE 8.f
#define HABIT_MEMORY 0.75f
#define HABIT 0.7f
#define BUSY_MEMORY 0.87f
#define BUSY 0.005f
#define SOFT_PACE 0.35f
enum { PAUSE_BLOCKS = 25, HELD_BLOCKS = 30 };

/* Returns whether the result is to be muted. */
static int watch_replies(diffaec_call *call, const float *far_end, int moved) {
    const Config *config = &call->model->config;
    ReplyState *state = &call->replies;
    float *level = state->level.data, *quiet = state->quiet.data, *age = state->age.data;
    float *score = state->score.data, *last = state->last.data, *habit = state->habit.data, *busy = state->busy.data;
    float far_power = 0, peak = *call->delay.peak.data, never = (float)(HELD_BLOCKS + config->delay_blocks);
    COUNT (i, config->block) far_power += far_end[i] * far_end[i];
    far_power /= config->block;
    *level = larger(FAR_MEMORY * *level, far_power);
    *quiet = far_power <= QUIET * *level ? smaller(*quiet + 1, PAUSE_BLOCKS + 1) : 0;
    *score = larger(*score, *call->delay.scores.data);

    if (*quiet == PAUSE_BLOCKS) {
        int sure = *score > SURE, changed = sure && *last > 0 && fabsf(peak + 1 - *last) > 1;
        *habit = smaller(HABIT_MEMORY * *habit + changed, 2);
        if (sure) *last = peak + 1;
        *busy = 0;
    }
    if (*quiet >= PAUSE_BLOCKS) {
        float kept = sum_of(vrow(&call->postfilter.kept, 0), call->model->bins) / call->model->bins;
        *busy = larger(BUSY_MEMORY * *busy, kept / (*call->postfilter.levels.data + SILENCE));
        *age = *score = 0;
        return 0;
    }
    *age = moved ? never : smaller(*age + (far_power > LOUD * *level ? 1 : SOFT_PACE), never);
    return *habit > HABIT && *busy < BUSY && *age < HELD_BLOCKS + peak;
}

#endif
