/* See networks/observation.py. */
#ifndef DIFFAEC_OBSERVATION_H
#define DIFFAEC_OBSERVATION_H

#include "../dsp/framing.h"

/* Relative to a level, with a floor 80 dB below it. */
static inline vec relative(vec energy, float inverse_level) { return energy * inverse_level + OBSERVATION_FLOOR; }

static inline vec mean_error_power(const Grid *moments, int k) {
    vec mic = vrow(moments, 0)[k];
    return vabs(mic + vrow(moments, 1)[k] - 2 * vrow(moments, 2)[k]) + 1e-5f * mic + SILENCE;
}

/* Updates the moments and levels. Writes the coherences, and one over each level. */
static void track_signals(diffaec_call *call) {
    PostfilterState *state = &call->postfilter;
    int bins = call->model->config.bins;
    Spectrum mics = heard(call, MIC), errors = heard(call, ERROR_ROW);
    vec *mic = vrow(&state->moments, 0), *echo = vrow(&state->moments, 1);
    vec *real = vrow(&state->moments, 2), *imag = vrow(&state->moments, 3);
    EACH (k, bins) {
        vec echo_power = powers(call, ECHO_POWER)[k];
        cvec cross = times_conjugate(get(mics, k), minus(get(mics, k), get(errors, k)));
        mic[k] = smooth(mic[k], powers(call, MIC_POWER)[k], OBSERVATION_COHERENCE_MEMORY);
        echo[k] = smooth(echo[k], echo_power, OBSERVATION_COHERENCE_MEMORY);
        real[k] = smooth(real[k], cross.real, OBSERVATION_COHERENCE_MEMORY),
        imag[k] = smooth(imag[k], cross.imag, OBSERVATION_COHERENCE_MEMORY);
        vec error = mean_error_power(&state->moments, k);
        vec estimate = echo[k] + SILENCE, excess = real[k] - echo[k], square = imag[k] * imag[k];
        powers(call, WITH_MIC)[k] = vmin((real[k] * real[k] + square) / estimate / (mic[k] + SILENCE), splat(1));
        powers(call, WITH_ERROR)[k] = vmin((excess * excess + square) / estimate / error, splat(1));
    }
    static const int sources[] = {MIC_POWER, ALIGNED_POWER, LEADER_POWER};
    COUNT (i, 3) {
        float *level = row(&state->levels, i);
        *level = larger(OBSERVATION_LEVEL_MEMORY * *level, sum_of(powers(call, sources[i]), bins) / bins);
        call->work.inverse_levels[i] = 1 / (*level + 1e3f * SILENCE);
    }
}

static void track_mask(diffaec_call *call) {
    const vec *mask = powers(call, MASK);
    vec *kept = vrow(&call->postfilter.kept, 0), *removed = vrow(&call->postfilter.removed, 0);
    EACH (k, call->model->config.bins) {
        vec unmasked_power = power(get(heard(call, CLEANED), k));
        kept[k] = smooth(kept[k], mask[k] * mask[k] * unmasked_power, OBSERVATION_KEPT_MEMORY);
        removed[k] = smooth(removed[k], (1 - mask[k]) * (1 - mask[k]) * unmasked_power, OBSERVATION_REMOVED_MEMORY);
    }
}

/* Appends `layout.OBSERVED` to the call's record. */
static void record_observation(diffaec_call *call) {
    const Config *config = &call->model->config;
    const Work *work = &call->work;
    const PostfilterState *state = &call->postfilter;
    struct {
        const Grid *grid;
        int first;
    } mic_real = {&work->spectra.real, MIC}, mic_imag = {&work->spectra.imag, MIC},
      error_real = {&work->spectra.real, ERROR_ROW}, error_imag = {&work->spectra.imag, ERROR_ROW},
      far_real = {&work->spectra.real, ALIGNED}, far_imag = {&work->spectra.imag, ALIGNED},
      far_powers = {&work->powers, ALIGNED_POWER}, residual_power = {&work->powers, RESIDUAL_POWER},
      levels = {&state->levels, 0}, moments = {&state->moments, 0}, kept = {&state->kept, 0},
      removed = {&state->removed, 0}, cues = {&work->cues, 0}, far_bands = {&work->far_bands, 0},
      leakage = {&work->powers, EXPECTED_POWER}, noise = {&work->powers, NOISE_POWER},
      controls = {&work->steering, NEAR_FACTOR}, error_samples = {&call->error, 0};
#define WRITE(name, present, rows, columns) \
    COUNT (i, present ? rows : 0) copy(call->record, row(name.grid, name.first + i), columns), call->record += columns;
    OBSERVED_ARRAYS(WRITE)
}

#endif
