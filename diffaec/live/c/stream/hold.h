/* See live/hold.py. */
#ifndef DIFFAEC_HOLD_H
#define DIFFAEC_HOLD_H

#include "lateness.h"

static const float *through_hold(Hold *hold, const float *mic, int samples) {
    if (!count_in(&hold->samples) && !(*values_of(&hold->quiet) > 0)) return mic;
    return ahead_of(&hold->mic, mic, samples) + hold->mic.length - count_in(&hold->samples);
}

static void tick_hold(Hold *hold, Lateness *lateness, int rate, int is_wanted) {
    float *quiet = values_of(&hold->quiet), *line = values_of(&hold->mic);
    int held = count_in(&hold->samples), room = hold->mic.length - held;
    int lead = (int)rounded_up(late_by(lateness), rate, RATE);
    if (!is_wanted || !lead || lead > room)
        *quiet = 0;
    else if (*quiet > 0 && is_under(lateness, *quiet)) {
        int more = least_of(room, lead + HOLD_MARGIN_MS * rate / 1000);
        COUNT (i, more) line[room - more + i] = line[room - 1];
        *values_of(&hold->samples) = (float)(held + more), *quiet = 0;
        rest(lateness, 1);
    } else
        *quiet = larger(HOLD_QUIET, HOLD_HASTE * *quiet);
}

#endif
