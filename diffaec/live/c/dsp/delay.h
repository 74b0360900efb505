/* See dsp/delay.py. */
#ifndef DIFFAEC_DELAY_H
#define DIFFAEC_DELAY_H

#include "coherence.h"

/* The rows of `Work.per_delay`. */
enum { COHERENCES, SCORES, SLOW_CORRELATIONS, FAST_CORRELATIONS, PRODUCTS, ATTENTION };

static inline float *per_delay(diffaec_call *call, int which) { return row(&call->work.per_delay, which); }

/* A restored state may hold any number here. */
static int peak_of(const DelayState *state) { return (int)clamp(*state->peak.data, 0, state->chance.columns - 1.f); }
static int just_ahead(const DelayState *state) { return most(peak_of(state) - 1, 0); }
static int blocks_behind(const DelayState *state) {
    return just_ahead(state) - (int)clamp(*state->early.data, 0, (float)just_ahead(state));
}

/* Returns the leader, and writes the first CUES but for the move. */
static int choose(DelayState *state, const float *scores, float *cues) {
    int leader = strongest(scores, 0, state->chance.columns);
    float now[] = {scores[peak_of(state)], scores[leader]}, *streak = state->streak.data;
    *streak = now[1] > larger(DELAY_MARGIN * now[0], COHERENCE_CHANCE_MARGIN) ? *streak + 1 : 0;
    if (*streak >= DELAY_PATIENCE) *state->peak.data = (float)leader;
    COUNT (i, 2) {
        float rise = 4 * (now[i] - state->scores.data[i]);
        cues[i] = log1pf(now[i]) - 1, cues[3 + i] = 2 * rise / (2 + fabsf(rise));
        state->scores.data[i] = now[i];
    }
    return leader;
}

/* From the spectra in rows MIC and FAR_END to each delay's coherence and score. */
static void listen_for_delays(diffaec_call *call, const float *far_end) {
    DelayState *state = &call->alignment.delay;
    whiten(call);
    correlate(&state->far_spectra, &state->cross, state->chance.data, spectrum(&call->work.white, 1),
              spectrum(&call->work.white, 0), per_delay(call, COHERENCES));
    copy(push(&state->far_blocks), far_end, call->model->config.block);
    copy(per_delay(call, SCORES), per_delay(call, COHERENCES), call->model->config.delay_blocks);
    call->work.credit = 1;
}

/* `frames_at`, with the far end's credit. */
static void frame_at(diffaec_call *call, int signal, const Grid *blocks, int lag) {
    join(call, signal, row(blocks, lag + 1), row(blocks, lag));
    EACH (k, call->work.credit < 1 ? 2 * blocks->columns : 0) ((vec *)frame(call, signal))[k] *= call->work.credit;
}

/* Writes the frames in rows ALIGNED, LEADER and SOUND. Returns `moved`. */
static int align(diffaec_call *call) {
    DelayState *state = &call->alignment.delay;
    int before = blocks_behind(state);
    call->work.leader = choose(state, per_delay(call, SCORES), call->work.cues.data);
    *state->early.data = (float)least_of(just_ahead(state), call->model->config.lead - 1);
    call->work.cues.data[2] = smaller(fabsf((float)(blocks_behind(state) - before)), 2);
    frame_at(call, SOUND, &state->far_blocks, blocks_behind(state));
    frame_at(call, ALIGNED, &state->far_blocks, just_ahead(state));
    frame_at(call, LEADER, &state->far_blocks, call->work.leader);
    return blocks_behind(state) - before;
}

static void shift_partitions(Grid *grid, int first, int count, int moved) {
    COUNT (i, count) {
        int to = moved > 0 ? i : count - 1 - i, from = to + moved;
        if (from >= 0 && from < count)
            copy(row(grid, first + to), row(grid, first + from), grid->columns);
        else
            clear(row(grid, first + to), grid->columns);
    }
}

static void forget(Spectra *spectra, int first, int count) {
    for (int b = first; b < first + count; b++)
        clear(row(&spectra->real, b), spectra->real.columns), clear(row(&spectra->imag, b), spectra->imag.columns);
}

/* For `count` partitions from the `first`. */
static void follow(FilterState *state, int first, int count, int moved) {
    Grid *grids[] = {&state->far_end.real, &state->far_end.imag, &state->weights.real, &state->weights.imag};
    COUNT (i, 4) shift_partitions(grids[i], first, count, moved);
}

#endif
