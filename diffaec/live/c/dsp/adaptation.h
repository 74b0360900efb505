/* See dsp/adaptation.py. */
#ifndef DIFFAEC_ADAPTATION_H
#define DIFFAEC_ADAPTATION_H

#include "control.h"
#include "drift.h"
#include "kalman.h"
#include "second_echo.h"

/* Returns the slide, and leaves the far end's power, summed over the partitions, in the row FAR_POWER. */
static Spectrum predict_filter(diffaec_call *call) {
    const Config *config = &call->model->config;
    FilterState *filter = &call->adaptive.filter;
    int bins = config->bins;
    Spectrum factor = slide(call);
    apply_slide(&filter->weights, factor);

    vec *far_power = powers(call, FAR_POWER), *mic_peak = vrow(&call->adaptive.mic_peak, 0),
        *far_peak = vrow(&call->adaptive.far_peak, 0);
    vec *largest = steering(call, SPARE);
    COUNT (b, config->all_partitions) {
        Spectrum x = spectrum(&filter->far_end, b);
        EACH (k, bins) far_power[k] = (b ? far_power[k] : splat(0)) + power(get(x, k));
    }
    EACH (k, bins) {
        mic_peak[k] = hold_peak(mic_peak[k], powers(call, MIC_POWER)[k], CONTROL_PEAK_MEMORY);
        far_peak[k] = hold_peak(far_peak[k], far_power[k], CONTROL_PEAK_MEMORY);
        largest[k] = largest_uncertainty(mic_peak[k], far_peak[k]);
    }
    COUNT (b, config->all_partitions) {
        vec *uncertainty = vrow(&filter->uncertainty, b);
        EACH (k, bins) uncertainty[k] = vmin(uncertainty[k], largest[k]);
    }
    return factor;
}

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
    const Grid *moments = &call->postfilter.moments;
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

#endif
