/* See dsp/kalman.py. */
#ifndef DIFFAEC_KALMAN_H
#define DIFFAEC_KALMAN_H

#include "framing.h"

static void put_far_end_at(diffaec_call *call, int partition, int signal) {
    EACH (k, call->model->config.bins)
        put(spectrum(&call->adaptive.filter.far_end, partition), k, get(heard(call, signal), k));
}

/* The spectrum whose second half in time is the estimate of a filter with these weights. */
static void filter_far_end(diffaec_call *call, const Spectra *weights, int signal) {
    Spectrum sum = heard(call, signal);
    COUNT (b, call->model->config.all_partitions) {
        Spectrum x = spectrum(&call->adaptive.filter.far_end, b), w = spectrum(weights, b);
        EACH (k, call->model->config.bins) put(sum, k, plus(b ? get(sum, k) : czero(), times(get(x, k), get(w, k))));
    }
}

/* Zeros ahead of the newer block, for `padded_spectrum`. */
static void pad_frame(diffaec_call *call, int signal) { clear(frame(call, signal), call->model->config.block); }

static void constrain(diffaec_call *call, const Spectra *weights) {
    int block = call->model->config.block, partitions = weights->real.rows;
    for (int first = 0; first < partitions; first += LANES) {
        Buffers both = buffers(&call->work.transform);
        load_spectra(both, weights, first, partitions);
        both = inverse_in_lanes(&call->model->fourier, both);
        memset(both.now + block / 2, 0, sizeof(cvec) * block / 2);
        store_spectra(forward_in_lanes(&call->model->fourier, both), weights, first, partitions);
    }
}

static inline vec predict_uncertainty(vec uncertainty, vec weight_power, double transition) {
    return smooth(uncertainty, weight_power, transition * transition);
}

static void expected_residual(diffaec_call *call, vec *sum) {
    COUNT (b, call->model->config.all_partitions) {
        Spectrum x = spectrum(&call->adaptive.filter.far_end, b);
        const vec *uncertainty = vrow(&call->adaptive.filter.uncertainty, b);
        EACH (k, call->model->config.bins) sum[k] = (b ? sum[k] : splat(0)) + power(get(x, k)) * uncertainty[k];
    }
}

/* The weights from before the update are left in `work.before`. */
static void correct(diffaec_call *call, Spectrum error, const vec *noise) {
    FilterState *state = &call->adaptive.filter;
    int bins = call->model->config.bins;
    vec *inverse = vrow(&state->precision, 0);
    expected_residual(call, inverse);
    EACH (k, bins) inverse[k] = 1 / (inverse[k] + KALMAN_FRAME_OVER_BLOCK * noise[k] + SILENCE);

    Spectra before = state->weights;
    state->weights = call->work.before, call->work.before = before;
    COUNT (b, before.real.rows) {
        Spectrum x = spectrum(&state->far_end, b), old = spectrum(&before, b), w = spectrum(&state->weights, b);
        vec *uncertainty = vrow(&state->uncertainty, b);
        EACH (k, bins) {
            vec step = uncertainty[k] * inverse[k];
            uncertainty[k] *= 1 - step * power(get(x, k)) / KALMAN_FRAME_OVER_BLOCK;
            put(w, k, plus(get(old, k), scaled(times_conjugate(get(error, k), get(x, k)), step)));
        }
    }
    constrain(call, &state->weights);
}

#endif
