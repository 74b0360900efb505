/* See dsp/noise_floor.py. */
#ifndef DIFFAEC_NOISE_FLOOR_H
#define DIFFAEC_NOISE_FLOOR_H

#include "framing.h"

#define FLOOR_MEMORY 0.8
#define BIAS 2.5f
#define TALKER_MEMORY 0.995f
#define UNDER_THE_TALKER 0.01f
#define MULTIPLIER 75.f
#define MODULUS 65537.f
enum { SPELL_BLOCKS = 64 };

static void track_floor(FloorState *state, const vec *error_power, vec *noise) {
    vec *level = vrow(&state->level, 0), *least = vrow(&state->least, 0), *before = vrow(&state->least_before, 0);
    int over = *state->age.data >= SPELL_BLOCKS - 1;
    EACH (k, state->level.columns) {
        level[k] = smooth(level[k], error_power[k], FLOOR_MEMORY);
        least[k] = vmin(least[k], level[k]);
        noise[k] = BIAS * vmin(least[k], before[k]);
        if (over) before[k] = least[k], least[k] = level[k];
    }
    *state->age.data = over ? 0 : *state->age.data + 1;
}

static void keep_noise(diffaec_call *call) {
    int bins = call->model->bins;
    const vec *noise = powers(call, NOISE_POWER), *error_power = powers(call, ERROR_POWER);
    Spectrum error = heard(call, ERROR_ROW), cleaned = heard(call, CLEANED);
    float *talker = call->talker.data, most = (float)call->model->config.kept_noise;
    vec cleaned_power = splat(0);
    EACH (k, bins) cleaned_power += power(get(cleaned, k));
    *talker = larger(TALKER_MEMORY * *talker, total(cleaned_power) / bins);
    float ratio = *talker / (sum_of(noise, bins) / bins + SILENCE);
    float allowed = smaller(UNDER_THE_TALKER * UNDER_THE_TALKER * ratio, most * most);
    EACH (k, bins) {
        vec share = vsqrt(allowed * vmin(noise[k] / (error_power[k] + SILENCE), splat(1)) + SILENCE);
        put(cleaned, k, plus(get(cleaned, k), scaled(minus(get(error, k), get(cleaned, k)), share)));
    }
}

/* Advances `seed`, and returns a uniform number of power 1/2. */
static inline vec draw(vec *seed, vec increment) {
    vec next = MULTIPLIER * *seed + increment;
    *seed = next - MODULUS * vfloor((next + 0.5f) / MODULUS);
    return (*seed / MODULUS - 0.5f) * 2.44948974f;
}

/* The inverse transform ignores the imaginary parts of the first and last bin. */
static void add_comfort_noise(diffaec_call *call) {
    const vec *increments = vrow(&call->model->increments, 0), *mask = powers(call, MASK),
              *noise = powers(call, NOISE_POWER);
    vec *seeds = vrow(&call->seeds, 0);
    Spectrum cleaned = heard(call, CLEANED);
    EACH (k, call->model->bins) {
        vec size = (float)call->model->config.comfort_noise * (1 - mask[k]) * noise[k] / vsqrt(noise[k] + SILENCE);
        cleaned.real[k] += size * draw(&seeds[k], increments[k]);
        cleaned.imag[k] += size * draw(&seeds[k], increments[k]);
    }
}

#endif
