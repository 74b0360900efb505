/* See dsp/noise_floor.py. */
#ifndef DIFFAEC_NOISE_FLOOR_H
#define DIFFAEC_NOISE_FLOOR_H

#include "framing.h"

static void track_floor(FloorState *state, const vec *error_power, vec *noise) {
    vec *level = vrow(&state->level, 0), *least = vrow(&state->least, 0), *before = vrow(&state->least_before, 0);
    int over = *state->age.data >= NOISE_FLOOR_WINDOW_BLOCKS - 1;
    EACH (k, state->level.columns) {
        level[k] = smooth(level[k], error_power[k], NOISE_FLOOR_MEMORY);
        least[k] = vmin(least[k], level[k]);
        noise[k] = NOISE_FLOOR_BIAS * vmin(least[k], before[k]);
        if (over) before[k] = least[k], least[k] = level[k];
    }
    *state->age.data = over ? 0 : *state->age.data + 1;
}

#endif
