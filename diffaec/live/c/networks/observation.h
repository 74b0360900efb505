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

/* Appends `layout.OBSERVED` to the call's record. */
static void record_observation(diffaec_call *call) {
    const Config *config = &call->model->config;
    const Work *work = &call->work;
    const ObservedState *state = &call->observed;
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
