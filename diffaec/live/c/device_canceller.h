/* See models/device_canceller.py. Each step_*.c compiles this for one kind of vector. */
#ifndef DIFFAEC_DEVICE_CANCELLER_H
#define DIFFAEC_DEVICE_CANCELLER_H

#include "dsp/clipping.h"
#include "dsp/control.h"
#include "dsp/delay.h"
#include "dsp/drift.h"
#include "dsp/holes.h"
#include "dsp/leakage.h"
#include "dsp/loudspeaker.h"
#include "dsp/noise_floor.h"
#include "dsp/replies.h"
#include "dsp/slow_filter.h"
#include "networks/band_postfilter.h"

#define PLAYED_MEMORY 0.9f

static int align_far_end(diffaec_call *call, const float *mic, const float *far_end) {
    const diffaec_model *model = call->model;
    vec *newest = vrow(&call->work.far_bands, 1);
    join(call, MIC, call->mic.data, mic), apply_window(call, MIC);
    join(call, FAR_END, row(&call->delay.far_blocks, 0), far_end), apply_window(call, FAR_END);
    rfft(call, MIC, FAR_END);
    take_power(call, MIC_POWER, MIC);
    if (model->config.envelopes) {
        take_power(call, FAR_POWER, FAR_END);
        in_bands(model, powers(call, FAR_POWER), (float *)newest);
    }
    int moved = align(call, far_end, (float *)newest);
    if (model->config.envelopes) {
        vec *played = vrow(&call->played, 0);
        EACH (k, model->config.bands) played[k] = hold_peak(played[k], call->work.credit * newest[k], PLAYED_MEMORY);
    }
    return moved;
}

/* Leaves the far end's power, summed over the partitions, in the row FAR_POWER. */
static void predict(diffaec_call *call, int moved) {
    const Config *config = &call->model->config;
    FilterState *filter = &call->filter;
    int bins = call->model->bins;
    copy(frame(call, SOUND), frame(call, ALIGNED), 2 * config->block);
    copy(call->work.far_frame.data, frame(call, ALIGNED), 2 * config->block);
    if (config->loudspeaker) play(call);
    apply_window(call, ALIGNED), apply_window(call, LEADER);
    rfft(call, ALIGNED, SOUND + config->loudspeaker * SHAPES);
    if (config->loudspeaker) remember_shapes(call);
    take_power(call, ALIGNED_POWER, ALIGNED), take_power(call, LEADER_POWER, LEADER);

    if (moved) {
        if (config->envelopes && has_jumped(&call->postfilter.moments)) start_over(filter);
        follow(filter, moved);
        if (config->slow_memory) forget(&call->slow.lag);
    }
    push_spectrum(&filter->far_end, heard(call, SOUND));
    Spectrum factor = slide(call);
    apply_slide(&filter->weights, factor);
    if (config->slow_memory) apply_slide(&call->slow.lag, factor);

    vec *far_power = powers(call, FAR_POWER), *mic_peak = vrow(&call->mic_peak, 0),
        *far_peak = vrow(&call->far_peak, 0);
    vec *largest = steering(call, SPARE);
    COUNT (b, config->partitions) {
        Spectrum x = spectrum(&filter->far_end, b);
        EACH (k, bins) far_power[k] = (b ? far_power[k] : splat(0)) + power(get(x, k));
    }
    EACH (k, bins) {
        mic_peak[k] = hold_peak(mic_peak[k], powers(call, MIC_POWER)[k], PEAK_MEMORY);
        far_peak[k] = hold_peak(far_peak[k], far_power[k], PEAK_MEMORY);
        largest[k] = largest_uncertainty(mic_peak[k], far_peak[k]);
    }
    COUNT (b, config->partitions) {
        vec *uncertainty = vrow(&filter->uncertainty, b);
        EACH (k, bins) uncertainty[k] = vmin(uncertainty[k], largest[k]);
    }
}

/* Leaves the spectrum of the Kalman filter's own error in the row OWN, and the best error's in ERROR_ROW. */
static void estimate(diffaec_call *call, const float *mic) {
    const Config *config = &call->model->config;
    int block = config->block, last = config->slow_memory ? DIFFERENCE : OWN;
    float *echo = call->work.echo.data, *own = newer_half(call, OWN), *error = newer_half(call, ERROR_ROW);
    filter_far_end(call, &call->filter.weights, OWN);
    if (config->slow_memory) filter_far_end(call, &call->slow.lag, DIFFERENCE);
    irfft(call, OWN, last);
    copy(echo, own, block);
    if (config->declip) as_recorded(echo, mic, block);
    COUNT (i, block) own[i] = mic[i] - echo[i];
    pad_frame(call, OWN), pad_frame(call, DIFFERENCE);
    rfft(call, OWN, last);
    if (config->slow_memory) improve(call, echo);

    COUNT (i, block) error[i] = mic[i] - echo[i];
    copy(frame(call, ERROR_ROW), call->error.data, block), copy(call->error.data, error, block);
    apply_window(call, ERROR_ROW);
    rfft(call, ERROR_ROW, ERROR_ROW);
}

static void suppress(diffaec_call *call, int muted) {
    const Config *config = &call->model->config;
    Spectrum mic = heard(call, MIC), error = heard(call, ERROR_ROW);
    take_power(call, ERROR_POWER, ERROR_ROW);
    EACH (k, call->model->bins) powers(call, ECHO_POWER)[k] = power(minus(get(mic, k), get(error, k)));
    expected_residual(call, powers(call, RESIDUAL_POWER));
    if (config->holes) missed_echo(call, call->work.far_frame.data);
    EACH (k, call->model->bins) powers(call, RESIDUAL_POWER)[k] += powers(call, MISSED_POWER)[k];
    if (config->leakage || config->comfort_noise || config->kept_noise)
        track_floor(&call->floor, powers(call, ERROR_POWER), powers(call, NOISE_POWER));
    if (config->leakage) expect_leakage(call);
    postfilter(call);
    if (config->leakage) learn_leakage(call);
    if (muted)
        EACH (k, call->model->bins) put(heard(call, CLEANED), k, czero());
    if (config->kept_noise && call->comfort_noise) keep_noise(call);
    if (config->comfort_noise && call->comfort_noise) add_comfort_noise(call);
}

static void adapt(diffaec_call *call) {
    const diffaec_model *model = call->model;
    int bins = model->bins;
    Spectrum error = heard(call, OWN);
    const vec *mask = powers(call, MASK), *movement = steering(call, MOVEMENT_FACTOR);
    vec *mean = vrow(&call->mean_error_power, 0), *noise = steering(call, OBSERVATION);
    vec *unexplained = steering(call, UNEXPLAINED), *path_power = steering(call, PATH_POWER);
    EACH (k, bins) {
        vec error_power = power(get(error, k));
        mean[k] = smooth(mean[k], error_power, ERROR_MEMORY);
        noise[k] = observation_noise(error_power, mean[k], mask[k], steering(call, NEAR_FACTOR)[k],
                                     steering(call, ERROR_FACTOR)[k]);
        noise[k] += powers(call, MISSED_POWER)[k];
        unexplained[k] =
            steering(call, INNOVATION_FACTOR)[k] *
            unexplained_path_power(error_power, mask[k], powers(call, FAR_POWER)[k], vrow(&call->far_peak, 0)[k]);
        path_power[k] = splat(0);
    }
    COUNT (b, model->config.partitions) {
        Spectrum w = spectrum(&call->filter.weights, b);
        vec *uncertainty = vrow(&call->filter.uncertainty, b);
        float share = model->decay_profile[b] * model->decay_profile[b];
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
    if (model->config.loudspeaker) {
        vec *variance = noise;
        EACH (k, bins) variance[k] = (power(get(error, k)) + mean[k] + powers(call, RESIDUAL_POWER)[k]) / 2 + SILENCE;
        learn_curve(call, variance);
    }
    if (model->config.slow_memory) average(call);
}

static void guard(diffaec_call *call) {
    const Grid *moments = &call->postfilter.moments;
    vec *keep = steering(call, SPARE);
    EACH (k, moments->columns) {
        keep[k] = overshoot_guard(vrow(moments, 0)[k], vrow(moments, 1)[k]);
        vrow(moments, 1)[k] *= keep[k] * keep[k], vrow(moments, 2)[k] *= keep[k], vrow(moments, 3)[k] *= keep[k];
    }
    COUNT (b, call->model->config.partitions) {
        Spectrum w = spectrum(&call->filter.weights, b);
        EACH (k, moments->columns) put(w, k, scaled(get(w, k), keep[k]));
    }
}

static void step(diffaec_call *call, float *out) {
    const float *mic = row(&call->work.input, 0), *far_end = row(&call->work.input, 1);
    int moved = align_far_end(call, mic, far_end);
    predict(call, moved);
    estimate(call, mic);
    suppress(call, call->model->config.replies && watch_replies(call, far_end, moved));
    adapt(call);
    if (call->model->config.guard) guard(call);
    synthesise(call, out);
    limit_bursts(out, call->mic.data, call->model->config.block);
    copy(call->mic.data, mic, call->model->config.block);
}

#endif
