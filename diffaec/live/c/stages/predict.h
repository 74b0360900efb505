/* See stages/predict.py. */
#ifndef DIFFAEC_PREDICT_H
#define DIFFAEC_PREDICT_H

#include "../dsp/clipping.h"
#include "../dsp/control.h"
#include "../dsp/drift.h"
#include "../dsp/envelopes.h"
#include "../dsp/kalman.h"
#include "../dsp/loudspeaker.h"
#include "../dsp/mute.h"
#include "../dsp/second_echo.h"
#include "../dsp/slow_filter.h"
#include "../dsp/stereo.h"
#include "../earlier/retired_parts.h"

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

static void predict(diffaec_call *call, int moved) {
    const Config *config = &call->model->config;
    FilterState *filter = &call->adaptive.filter;
    int first_of_second = config->partitions - config->second_partitions;
    if (moved) {
        if (config->envelopes && config->restart && has_jumped(&call->observed.moments)) start_over(filter);
        follow(filter, 0, second_place(call) ? first_of_second : config->partitions, moved);
        if (config->stereo) follow(filter, config->partitions, config->partitions, moved);
        if (config->slow_memory) forget(&call->adaptive.slow.lag, 0, config->all_partitions);
    }
    if (config->second_partitions) align_second(call, moved);
    copy(call->work.far_frame.data, frame(call, SOUND), 2 * config->block);
    if (config->loudspeaker) play(call);
    apply_window(call, ALIGNED), apply_window(call, LEADER);
    rfft(call, ALIGNED, SECOND + config->loudspeaker * SHAPES);
    if (config->loudspeaker) remember_shapes(call);
    take_power(call, ALIGNED_POWER, ALIGNED), take_power(call, LEADER_POWER, LEADER);

    push_spectrum(&filter->far_end, heard(call, SOUND));
    if (second_place(call)) hear_second(call);
    if (config->stereo) hear_side(call);
    Spectrum factor = predict_filter(call);
    if (config->slow_memory) apply_slide(&call->adaptive.slow.lag, factor);
}

/* Leaves the spectrum of the Kalman filter's own error in the row OWN, and the best error's in ERROR_ROW. */
static void estimate(diffaec_call *call, const float *mic) {
    const Config *config = &call->model->config;
    int block = config->block, last = config->slow_memory ? DIFFERENCE : OWN;
    float *echo = call->work.echo.data, *own = newer_half(call, OWN), *error = newer_half(call, ERROR_ROW);
    filter_far_end(call, &call->adaptive.filter.weights, OWN);
    if (config->slow_memory) filter_far_end(call, &call->adaptive.slow.lag, DIFFERENCE);
    irfft(call, OWN, last);
    copy(echo, own, block);
    if (config->declip) as_recorded(echo, mic, row(&call->work.input, RECORDED), block);
    call->work.is_muted = config->noisy_mute && by_missing_echo(call, mic, echo);
    call->work.is_muted |= config->mute && is_digital_silence(call);
    if (call->work.is_muted) clear(echo, block);
    COUNT (i, block) own[i] = mic[i] - echo[i];
    pad_frame(call, OWN), pad_frame(call, DIFFERENCE);
    rfft(call, OWN, last);
    if (config->slow_memory) improve(call, echo);
    if (call->work.is_muted) clear(echo, block);

    COUNT (i, block) error[i] = mic[i] - echo[i];
    copy(frame(call, ERROR_ROW), call->error.data, block), copy(call->error.data, error, block);
    apply_window(call, ERROR_ROW);
    rfft(call, ERROR_ROW, ERROR_ROW);
}

#endif
