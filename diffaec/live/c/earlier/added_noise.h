/* See earlier/added_noise.py. */
#ifndef DIFFAEC_ADDED_NOISE_H
#define DIFFAEC_ADDED_NOISE_H

#include "../dsp/framing.h"

static void keep_noise(diffaec_call *call) {
    int bins = call->model->config.bins;
    const vec *noise = powers(call, NOISE_POWER), *error_power = powers(call, ERROR_POWER);
    Spectrum error = heard(call, ERROR_ROW), cleaned = heard(call, CLEANED);
    float *talker = call->result.added_noise.talker.data, most = (float)call->model->config.kept_noise;
    vec cleaned_power = splat(0);
    EACH (k, bins) cleaned_power += power(get(cleaned, k));
    *talker = larger(ADDED_NOISE_TALKER_MEMORY * *talker, total(cleaned_power) / bins);
    float ratio = *talker / (sum_of(noise, bins) / bins + SILENCE);
    float allowed = smaller(ADDED_NOISE_UNDER_THE_TALKER * ADDED_NOISE_UNDER_THE_TALKER * ratio, most * most);
    EACH (k, bins) {
        vec share = vsqrt(allowed * vmin(noise[k] / (error_power[k] + SILENCE), splat(1)) + SILENCE);
        put(cleaned, k, plus(get(cleaned, k), scaled(minus(get(error, k), get(cleaned, k)), share)));
    }
}

/* Advances `seed`, and returns a uniform number of power 1/2. */
static inline vec draw(vec *seed, vec increment) {
    vec next = (float)ADDED_NOISE_MULTIPLIER * *seed + increment;
    *seed = next - (float)ADDED_NOISE_MODULUS * vfloor((next + 0.5f) / (float)ADDED_NOISE_MODULUS);
    return (*seed / (float)ADDED_NOISE_MODULUS - 0.5f) * 2.44948974f;
}

/* The inverse transform ignores the imaginary parts of the first and last bin. */
static void add_comfort_noise(diffaec_call *call) {
    const vec *increments = vrow(&call->model->increments, 0), *mask = powers(call, MASK),
              *noise = powers(call, NOISE_POWER);
    vec *seeds = vrow(&call->result.added_noise.seeds, 0);
    Spectrum cleaned = heard(call, CLEANED);
    EACH (k, call->model->config.bins) {
        vec size = (float)call->model->config.comfort_noise * (1 - mask[k]) * noise[k] / vsqrt(noise[k] + SILENCE);
        cleaned.real[k] += size * draw(&seeds[k], increments[k]);
        cleaned.imag[k] += size * draw(&seeds[k], increments[k]);
    }
}

#endif
