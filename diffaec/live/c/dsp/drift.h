/* See dsp/drift.py. */
#ifndef DIFFAEC_DRIFT_H
#define DIFFAEC_DRIFT_H

#include "framing.h"

/* The angle is under 4, so the series of a quarter of it is enough. */
static inline cvec on_the_circle(vec angle) {
    vec x = angle / 4, xx = x * x;
    vec sine = x * (1 - xx / 6 * (1 - xx / 20 * (1 - xx / 42))),
        cosine = 1 - xx / 2 * (1 - xx / 12 * (1 - xx / 30 * (1 - xx / 56)));
    COUNT (doubling, 2) {
        vec doubled = 2 * sine * cosine;
        cosine = 1 - 2 * sine * sine, sine = doubled;
    }
    return (cvec){cosine, sine};
}

static Spectrum slide(diffaec_call *call) {
    const diffaec_model *model = call->model;
    float rate = *call->adaptive.drift.data, least = DRIFT_NEGLIGIBLE * model->config.block;
    float samples = rate * rate * rate / (rate * rate + least * least);
    Spectrum factor = spectrum(&call->work.slide, 0);
    EACH (k, model->config.bins) put(factor, k, on_the_circle(-samples * vrow(&model->frequencies, 0)[k]));
    ((float *)factor.imag)[model->config.block] = 0;
    return factor;
}

static void apply_slide(const Spectra *weights, Spectrum factor) {
    COUNT (b, weights->real.rows) {
        Spectrum w = spectrum(weights, b);
        EACH (k, weights->real.columns) put(w, k, times(get(w, k), get(factor, k)));
    }
}

static void learn_rate(diffaec_call *call, const vec *path_power) {
    const diffaec_model *model = call->model;
    const vec *frequencies = vrow(&model->frequencies, 0), *far_level = vrow(&call->adaptive.far_peak, 0);
    vec *turned = steering(call, TURN), above = splat(0), below = splat(0);
    COUNT (b, model->config.all_partitions) {
        Spectrum before = spectrum(&call->work.before, b), after = spectrum(&call->adaptive.filter.weights, b);
        EACH (k, model->config.bins)
            turned[k] = (b ? turned[k] : splat(0)) + times_conjugate(get(before, k), get(after, k)).imag;
    }
    EACH (k, model->config.bins) {
        vec weight = frequencies[k] * far_level[k];
        above += weight * turned[k], below += weight * frequencies[k] * path_power[k];
    }
    float limit = DRIFT_LARGEST * model->config.block,
          slid = clamp(total(above) / (total(below) + SILENCE), -limit, limit);
    *call->adaptive.drift.data =
        clamp(*call->adaptive.drift.data + (float)model->config.drift_gain * slid, -limit, limit);
}

#endif
