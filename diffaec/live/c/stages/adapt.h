/* See stages/adapt.py. */
#ifndef DIFFAEC_ADAPT_H
#define DIFFAEC_ADAPT_H

#include "../dsp/control.h"
#include "../dsp/drift.h"
#include "../dsp/kalman.h"
#include "../dsp/loudspeaker.h"
#include "../dsp/second_echo.h"
#include "../dsp/slow_filter.h"

/* Leaves the observation noise in the row OBSERVATION. */
static void update_filter(diffaec_call *call) {
    const diffaec_model *model = call->model;
    int bins = model->config.bins;
    Spectrum error = heard(call, OWN);
    const vec *mask = powers(call, steering_mask(call)), *movement = steering(call, MOVEMENT_FACTOR);
    vec *mean = vrow(&call->adaptive.mean_error_power, 0), *noise = steering(call, OBSERVATION);
    vec *unexplained = steering(call, UNEXPLAINED), *path_power = steering(call, PATH_POWER);
    EACH (k, bins) {
        vec error_power = power(get(error, k));
        mean[k] = smooth(mean[k], error_power, CONTROL_ERROR_MEMORY);
        noise[k] = observation_noise(error_power, mean[k], mask[k], steering(call, NEAR_FACTOR)[k],
                                     steering(call, ERROR_FACTOR)[k]);
        noise[k] += powers(call, MISSED_POWER)[k] + (call->work.is_muted ? MUTE_UNHEARD : 0);
        unexplained[k] = steering(call, INNOVATION_FACTOR)[k] *
                         unexplained_path_power(error_power, mask[k], powers(call, FAR_POWER)[k],
                                                vrow(&call->adaptive.far_peak, 0)[k]);
        path_power[k] = splat(0);
    }
    COUNT (b, model->config.all_partitions) {
        Spectrum w = spectrum(&call->adaptive.filter.weights, b);
        vec *uncertainty = vrow(&call->adaptive.filter.uncertainty, b);
        float amplitude = model->decay_profile[age_of(call, b)], share = amplitude * amplitude;
        double transition = model->config.transition;
        EACH (k, bins) {
            vec weight_power = power(get(w, k));
            uncertainty[k] =
                predict_uncertainty(uncertainty[k], movement[k] * weight_power, transition) + unexplained[k] * share;
            path_power[k] += weight_power + uncertainty[k];
        }
    }
    correct(call, error, noise);
    learn_rate(call, path_power);
}

static void guard(diffaec_call *call) {
    const Grid *moments = &call->observed.moments;
    vec *keep = steering(call, SPARE);
    EACH (k, moments->columns) {
        keep[k] = overshoot_guard(vrow(moments, 0)[k], vrow(moments, 1)[k]);
        vrow(moments, 1)[k] *= keep[k] * keep[k], vrow(moments, 2)[k] *= keep[k], vrow(moments, 3)[k] *= keep[k];
    }
    COUNT (b, call->model->config.all_partitions) {
        Spectrum w = spectrum(&call->adaptive.filter.weights, b);
        EACH (k, moments->columns) put(w, k, scaled(get(w, k), keep[k]));
    }
}

static void adapt(diffaec_call *call) {
    const Config *config = &call->model->config;
    update_filter(call);
    if (config->loudspeaker) {
        vec *variance = steering(call, OBSERVATION), *mean = vrow(&call->adaptive.mean_error_power, 0);
        EACH (k, config->bins)
            variance[k] = (power(get(heard(call, OWN), k)) + mean[k] + powers(call, RESIDUAL_POWER)[k]) / 2 + SILENCE;
        learn_curve(call, variance);
    }
    if (config->slow_memory) average(call);
    if (config->guard) guard(call);
}

#endif
