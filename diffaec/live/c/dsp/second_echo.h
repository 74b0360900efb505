/* See dsp/second_echo.py. */
#ifndef DIFFAEC_SECOND_ECHO_H
#define DIFFAEC_SECOND_ECHO_H

#include "delay.h"
#include "kalman.h"

/* A restored state may hold any number here. */
static int second_place(const diffaec_call *call) {
    const Config *config = &call->model->config;
    return config->second_partitions
               ? (int)clamp(*call->adaptive.second_echo.place.data, 0, (float)config->delay_blocks)
               : 0;
}

static int is_apart(int lag, int peak) { return lag <= peak - SECOND_ECHO_BEFORE || lag >= peak + SECOND_ECHO_AFTER; }

static void set_aside(diffaec_call *call) {
    float *scores = per_delay(call, SCORES);
    int place = second_place(call);
    COUNT (lag, place && scores[peak_of(&call->alignment.delay)] > COHERENCE_CHANCE_MARGIN
                    ? call->model->config.delay_blocks
                    : 0)
        if (lag + 1 - place < SECOND_ECHO_BEFORE && place - 1 - lag < SECOND_ECHO_BEFORE) scores[lag] = 0;
}

static void choose_second(diffaec_call *call, int moved) {
    const float *coherences = per_delay(call, COHERENCES);
    float *streak = call->adaptive.second_echo.streak.data, best = -INFINITY;
    int place = second_place(call), peak = peak_of(&call->alignment.delay), rival = 0;
    COUNT (lag, call->model->config.delay_blocks) {
        float earlier = larger(lag >= 2 ? coherences[lag - 2] : 0, lag >= 3 ? coherences[lag - 3] : 0);
        float prominence = is_apart(lag, peak) ? coherences[lag] - SECOND_ECHO_RISE * earlier : 0;
        if (prominence > best) best = prominence, rival = lag + 1;
    }
    float present = place ? coherences[place - 1] : 0;
    int wanted = best > larger(DELAY_MARGIN * present, SECOND_ECHO_SURE) ? rival
                 : present > SECOND_ECHO_GONE                            ? place
                                                                         : 0;
    int differs = wanted - place > (place > 0) || place - wanted > (place > 0);
    *streak = coherences[peak] > SECOND_ECHO_SURE && !moved && differs ? *streak + 1 : 0;
    if (*streak >= SECOND_ECHO_PATIENCE) place = wanted, *streak = 0;
    *call->adaptive.second_echo.place.data = (float)(is_apart(place - 1, peak) ? place : 0);
}

/* Chooses the second echo's lag, begins its partitions anew if that is new, and writes its frame in row SECOND. */
static void align_second(diffaec_call *call, int moved) {
    const Config *config = &call->model->config;
    int before = second_place(call);
    choose_second(call, moved);
    int place = second_place(call);
    FilterState *filter = &call->adaptive.filter;
    int first = config->partitions - config->second_partitions;
    if (place != before) forget(&filter->weights, first, config->second_partitions);
    COUNT (b, place != before ? config->second_partitions : 0)
        EACH (k, config->bins) {
            vec prior = power(get(spectrum(&filter->weights, b), k)) + vrow(&filter->uncertainty, b)[k];
            vrow(&filter->uncertainty, first + b)[k] = place ? prior : splat(0);
        }
    if (place) frame_at(call, SECOND, &call->alignment.delay.far_blocks, most(place - 1 - config->lead, 0));
}

/* Once the filter has been pushed on by a block. */
static void hear_second(diffaec_call *call) {
    const Config *config = &call->model->config;
    int first = config->partitions - config->second_partitions;
    put_far_end_at(call, first, SECOND);
    COUNT (i, 2)
        EACH (k, config->bins)
            powers(call, ALIGNED_POWER + i)[k] +=
                power(get(spectrum(&call->adaptive.filter.far_end, first + config->lead - 1 + i), k)) / 2;
}

/* The place in the decay profile of a partition. */
static int age_of(const diffaec_call *call, int partition) {
    const Config *config = &call->model->config;
    int first = config->partitions - config->second_partitions;
    if (partition >= config->partitions) return partition - config->partitions;
    return partition >= first && second_place(call) ? partition - first : partition;
}

#endif
