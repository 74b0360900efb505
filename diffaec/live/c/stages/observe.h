/* See stages/observe.py. */
#ifndef DIFFAEC_OBSERVE_H
#define DIFFAEC_OBSERVE_H

#include "../dsp/holes.h"
#include "../dsp/kalman.h"
#include "../dsp/leakage.h"
#include "../dsp/noise_floor.h"
#include "../networks/observation.h"

/* Updates the moments and levels. Writes the coherences, and one over each level. */
static void track_signals(diffaec_call *call) {
    ObservedState *state = &call->observed;
    int bins = call->model->config.bins;
    Spectrum mics = heard(call, MIC), errors = heard(call, ERROR_ROW);
    vec *mic = vrow(&state->moments, 0), *echo = vrow(&state->moments, 1);
    vec *real = vrow(&state->moments, 2), *imag = vrow(&state->moments, 3);
    EACH (k, bins) {
        vec echo_power = powers(call, ECHO_POWER)[k];
        cvec cross = times_conjugate(get(mics, k), minus(get(mics, k), get(errors, k)));
        mic[k] = smooth(mic[k], powers(call, MIC_POWER)[k], OBSERVE_COHERENCE_MEMORY);
        echo[k] = smooth(echo[k], echo_power, OBSERVE_COHERENCE_MEMORY);
        real[k] = smooth(real[k], cross.real, OBSERVE_COHERENCE_MEMORY),
        imag[k] = smooth(imag[k], cross.imag, OBSERVE_COHERENCE_MEMORY);
        vec error = mean_error_power(&state->moments, k);
        vec estimate = echo[k] + SILENCE, excess = real[k] - echo[k], square = imag[k] * imag[k];
        powers(call, WITH_MIC)[k] = vmin((real[k] * real[k] + square) / estimate / (mic[k] + SILENCE), splat(1));
        powers(call, WITH_ERROR)[k] = vmin((excess * excess + square) / estimate / error, splat(1));
    }
    static const int sources[] = {MIC_POWER, ALIGNED_POWER, LEADER_POWER};
    COUNT (i, 3) {
        float *level = row(&state->levels, i);
        *level = larger(OBSERVE_LEVEL_MEMORY * *level, sum_of(powers(call, sources[i]), bins) / bins);
        call->work.inverse_levels[i] = 1 / (*level + 1e3f * SILENCE);
    }
}

static void track_mask(diffaec_call *call) {
    const vec *mask = powers(call, MASK);
    vec *kept = vrow(&call->observed.kept, 0), *removed = vrow(&call->observed.removed, 0);
    EACH (k, call->model->config.bins) {
        vec unmasked_power = power(get(heard(call, CLEANED), k));
        kept[k] = smooth(kept[k], mask[k] * mask[k] * unmasked_power, OBSERVE_KEPT_MEMORY);
        removed[k] = smooth(removed[k], (1 - mask[k]) * (1 - mask[k]) * unmasked_power, OBSERVE_REMOVED_MEMORY);
    }
}

static void observe(diffaec_call *call) {
    const Config *config = &call->model->config;
    Spectrum mic = heard(call, MIC), error = heard(call, ERROR_ROW);
    take_power(call, ERROR_POWER, ERROR_ROW);
    EACH (k, call->model->config.bins) powers(call, ECHO_POWER)[k] = power(minus(get(mic, k), get(error, k)));
    expected_residual(call, powers(call, RESIDUAL_POWER));
    if (config->holes) missed_echo(call, call->work.far_frame.data);
    EACH (k, call->model->config.bins) powers(call, RESIDUAL_POWER)[k] += powers(call, MISSED_POWER)[k];
    if (config->tracks_noise) track_floor(&call->observed.floor, powers(call, ERROR_POWER), powers(call, NOISE_POWER));
    if (config->leakage) expect_leakage(call);
    track_signals(call);
}

#endif
