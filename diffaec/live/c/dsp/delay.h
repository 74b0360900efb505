/* See dsp/delay.py. */
#ifndef DIFFAEC_DELAY_H
#define DIFFAEC_DELAY_H

#include "coherence.h"
#include "envelopes.h"

#define MARGIN 1.4f
#define FITTING 0.5f
enum { PATIENCE = 4, LEAD = 1 };

/* A restored state may hold any number here. */
static int peak_of(const DelayState *state) {
    return (int)clamp(*state->peak.data, 0, state->forward.chance.columns - 1.f);
}
static int blocks_behind(const DelayState *state) { return peak_of(state) > LEAD ? peak_of(state) - LEAD : 0; }

/* Returns the leader, and writes the first CUES but for the move. */
static int choose(DelayState *state, const float *scores, float *cues) {
    int leader = strongest(scores, 0, state->forward.chance.columns);
    float now[] = {scores[peak_of(state)], scores[leader]}, *streak = state->streak.data;
    *streak = now[1] > larger(MARGIN * now[0], CHANCE_MARGIN) ? *streak + 1 : 0;
    if (*streak >= PATIENCE) *state->peak.data = (float)leader;
    COUNT (i, 2) {
        float rise = 4 * (now[i] - state->scores.data[i]);
        cues[i] = log1pf(now[i]) - 1, cues[3 + i] = 2 * rise / (2 + fabsf(rise));
        state->scores.data[i] = now[i];
    }
    return leader;
}

static void shape_cues(diffaec_call *call, float *cues) {
    COUNT (span, 2) {
        const float *correlations = per_delay(call, SLOW_CORRELATIONS + span);
        cues[span] = 4 * correlations[peak_of(&call->delay)];
        cues[2 + span] = 4 * correlations[strongest(correlations, 0, call->model->config.delay_blocks)];
    }
}

static void give_credit(float *values, int count, float credit) {
    COUNT (i, count) values[i] *= credit;
}

static float hole_cue(const float *samples, int block) {
    float quarters[4] = {0}, sum = 0, least = INFINITY;
    COUNT (i, block / 2)
        COUNT (q, 4) quarters[q] += samples[q * block / 2 + i] * samples[q * block / 2 + i];
    COUNT (q, 4) sum += quarters[q], least = smaller(least, quarters[q]);
    return -logf((least + SILENCE) / (sum / 4 + SILENCE) + 1e-5f) / 4;
}

/* From the spectra in rows MIC and FAR_END to the frames in rows ALIGNED and LEADER. Returns `moved`. */
static int align(diffaec_call *call, const float *far_end, const float *far_bands) {
    const Config *config = &call->model->config;
    DelayState *state = &call->delay;
    Spectrum mic_white = spectrum(&call->work.white, 0), far_white = spectrum(&call->work.white, 1);
    float *cues = call->work.cues.data, *coherences = per_delay(call, COHERENCES), *scores = coherences;
    int before = blocks_behind(state);
    whiten(call);
    correlate(&state->forward, far_white, mic_white, coherences);
    copy(push(&state->far_blocks), far_end, config->block);
    if (config->envelopes) {
        correlate_shapes(call, far_bands);
        correlate(&state->reverse, mic_white, far_white, call->work.leads.data);
        scores = per_delay(call, SCORES);
        COUNT (lag, config->delay_blocks)
            scores[lag] = coherences[lag] + shape_score(per_delay(call, SLOW_CORRELATIONS)[lag]);
        attend(call, vrow(&call->work.far_bands, 0));
        shape_cues(call, cues + CUES);
        lead_cues(coherences, config->delay_blocks, call->work.leads.data, cues + CUES + 4);
        float credit = call->work.credit = 1 - sidetone(&state->reverse.cross, cues[CUES + 5]);
        give_credit(scores, config->delay_blocks, credit), give_credit(cues + CUES, 4, credit);
        give_credit(row(&call->work.far_bands, 0), config->bands, credit);
    }
    int leader = choose(state, scores, cues), behind = blocks_behind(state);
    cues[2] = smaller(fabsf((float)(behind - before)), 2);
    join(call, ALIGNED, row(&state->far_blocks, behind + 1), row(&state->far_blocks, behind));
    join(call, LEADER, row(&state->far_blocks, leader + 1), row(&state->far_blocks, leader));
    COUNT (i, 2 * config->envelopes) {
        give_credit(frame(call, ALIGNED + i), 2 * config->block, call->work.credit);
        cues[CUES + 6 + i] = hole_cue(frame(call, ALIGNED + i), config->block);
    }
    return behind - before;
}

static void shift_partitions(Grid *grid, int moved) {
    COUNT (i, grid->rows) {
        int to = moved > 0 ? i : grid->rows - 1 - i, from = to + moved;
        if (from >= 0 && from < grid->rows)
            copy(row(grid, to), row(grid, from), grid->columns);
        else
            clear(row(grid, to), grid->columns);
    }
}

static void forget(Spectra *spectra) {
    COUNT (b, spectra->real.rows)
        clear(row(&spectra->real, b), spectra->real.columns), clear(row(&spectra->imag, b), spectra->imag.columns);
}

static void follow(FilterState *state, int moved) {
    shift_partitions(&state->far_end.real, moved), shift_partitions(&state->far_end.imag, moved);
    shift_partitions(&state->weights.real, moved), shift_partitions(&state->weights.imag, moved);
}

/* Given that the delay has moved. */
static int has_jumped(const Grid *moments) {
    return sum_of(vrow(moments, 2), moments->columns) < FITTING * sum_of(vrow(moments, 1), moments->columns);
}

/* Before `follow`. */
static void start_over(FilterState *state) {
    COUNT (b, state->uncertainty.rows)
        EACH (k, state->uncertainty.columns)
            vrow(&state->uncertainty, b)[k] += power(get(spectrum(&state->weights, b), k));
    forget(&state->weights);
}

#endif
