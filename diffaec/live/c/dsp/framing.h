/* See dsp/framing.py and dsp/arithmetic.py. */
#ifndef DIFFAEC_FRAMING_H
#define DIFFAEC_FRAMING_H

#include "fourier.h"

static inline vec power(cvec z) { return z.real * z.real + z.imag * z.imag; }
static inline vec smooth(vec average, vec value, double memory) {
    return (float)memory * average + (float)(1 - memory) * value;
}
static inline vec hold_peak(vec peak, vec value, float memory) { return vmax(memory * peak, value); }
static inline vec squash(vec value, float limit) { return limit * value / (limit + vabs(value)); }

static inline float *frame(diffaec_call *call, int signal) { return row(&call->work.frames, signal); }
static inline float *newer_half(diffaec_call *call, int signal) {
    return frame(call, signal) + call->model->config.block;
}
static inline Spectrum heard(diffaec_call *call, int signal) { return spectrum(&call->work.spectra, signal); }
static inline vec *powers(diffaec_call *call, int which) { return vrow(&call->work.powers, which); }
static inline vec *steering(diffaec_call *call, int which) { return vrow(&call->work.steering, which); }

static void join(diffaec_call *call, int signal, const float *previous, const float *block) {
    copy(frame(call, signal), previous, call->model->config.block);
    copy(newer_half(call, signal), block, call->model->config.block);
}

static void apply_window(diffaec_call *call, int signal) {
    vec *samples = (vec *)frame(call, signal), *window = vrow(&call->model->window, 0);
    EACH (k, call->model->window.columns) samples[k] *= window[k];
}

static void take_power(diffaec_call *call, int which, int signal) {
    Spectrum from = heard(call, signal);
    vec *to = powers(call, which);
    EACH (k, call->model->config.bins) to[k] = power(get(from, k));
}

static void synthesise(diffaec_call *call, int signal, float *overlap, float *out) {
    int block = call->model->config.block;
    irfft(call, signal, signal);
    apply_window(call, signal);
    const float *samples = frame(call, signal);
    COUNT (i, block) out[i] = overlap[i] + samples[i];
    copy(overlap, samples + block, block);
}

#endif
