/* See models/device_canceller.py. Each step_*.c compiles this for one kind of vector. */
#ifndef DIFFAEC_DEVICE_CANCELLER_H
#define DIFFAEC_DEVICE_CANCELLER_H

#include "dsp/adaptation.h"
#include "dsp/clipping.h"
#include "dsp/envelopes.h"
#include "dsp/holes.h"
#include "dsp/leakage.h"
#include "dsp/loudspeaker.h"
#include "dsp/mute.h"
#include "dsp/noise_floor.h"
#include "dsp/offset.h"
#include "dsp/overload.h"
#include "dsp/replies.h"
#include "dsp/sidetone.h"
#include "dsp/slow_filter.h"
#include "dsp/stereo.h"
#include "dsp/two_results.h"
#include "networks/band_postfilter.h"
#include "networks/interface.h"
#include "networks/token_network.h"

static void mend_inputs(diffaec_call *call) {
    const Config *config = &call->model->config;
    if (config->stereo) mid_and_side(call);
    if (config->overload) drop_overloud(call);
    copy(row(&call->work.input, RECORDED), row(&call->work.input, MIC_INPUT), config->block);
    if (config->dc_blocker) remove_offsets(call);
}

static int align_far_end(diffaec_call *call, const float *mic, const float *far_end) {
    const Config *config = &call->model->config;
    vec *newest = vrow(&call->work.far_bands, 1);
    join(call, MIC, call->mic.data, mic), apply_window(call, MIC);
    join(call, FAR_END, row(&call->delay.far_blocks, 0), far_end), apply_window(call, FAR_END);
    rfft(call, MIC, FAR_END);
    take_power(call, MIC_POWER, MIC);
    listen_for_delays(call, far_end);
    if (config->envelopes) {
        take_power(call, FAR_POWER, FAR_END);
        in_bands(call->model, powers(call, FAR_POWER), (float *)newest);
        add_evidence(call, (float *)newest);
        discredit(call);
    }
    set_aside(call);
    int moved = align(call);
    if (config->envelopes) {
        COUNT (i, 2) call->work.cues.data[CUES + 6 + i] = hole_cue(frame(call, ALIGNED + i), config->block);
        vec *played = vrow(&call->played, 0);
        attend(call, vrow(&call->work.far_bands, 0));
        EACH (k, config->bands)
            newest[k] = played[k] = hold_peak(played[k], call->work.credit * newest[k], ENVELOPES_PLAYED_MEMORY);
    }
    return moved;
}

static void predict(diffaec_call *call, int moved) {
    const Config *config = &call->model->config;
    FilterState *filter = &call->adaptive.filter;
    int first_of_second = config->partitions - config->second_partitions;
    if (moved) {
        if (config->envelopes && has_jumped(&call->postfilter.moments)) start_over(filter);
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
    call->work.is_muted |= config->mute && by_zeros(call);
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

static void describe(diffaec_call *call) {
    const Config *config = &call->model->config;
    Spectrum mic = heard(call, MIC), error = heard(call, ERROR_ROW);
    take_power(call, ERROR_POWER, ERROR_ROW);
    EACH (k, call->model->config.bins) powers(call, ECHO_POWER)[k] = power(minus(get(mic, k), get(error, k)));
    expected_residual(call, powers(call, RESIDUAL_POWER));
    if (config->holes) missed_echo(call, call->work.far_frame.data);
    EACH (k, call->model->config.bins) powers(call, RESIDUAL_POWER)[k] += powers(call, MISSED_POWER)[k];
    if (config->tracks_noise) track_floor(&call->floor, powers(call, ERROR_POWER), powers(call, NOISE_POWER));
    if (config->leakage) expect_leakage(call);
    track_signals(call);
}

static void decide(diffaec_call *call) {
    const Config *config = &call->model->config;
    (config->token_network ? token_network : band_postfilter)(call);
    COUNT (i, config->learned_control ? 0 : CONTROLS)
        EACH (k, config->bins) steering(call, NEAR_FACTOR + i)[k] = splat(1);
    if (call->record) record_observation(call);
    complete_decision(call);
    track_mask(call);
    if (config->leakage) learn_leakage(call);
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

static void make_result(diffaec_call *call, int is_held, float *out) {
    const Config *config = &call->model->config;
    COUNT (i, 1 + config->two_results) {
        Spectrum result = heard(call, CLEANED + i);
        EACH (k, config->bins) put(result, k, is_held ? czero() : scaled(get(result, k), powers(call, MASK + i)[k]));
    }
    if (config->two_results) blend(call), keep_echo_only(call);
    if (config->kept_noise && call->comfort_noise) keep_noise(call);
    if (config->comfort_noise && call->comfort_noise) add_comfort_noise(call);
    synthesise(call, CLEANED, call->overlap.data, out);
    limit_bursts(out, call->mic.data, config->block);
}

static void step(diffaec_call *call, float *out) {
    const float *mic = row(&call->work.input, MIC_INPUT), *far_end = row(&call->work.input, FAR_INPUT);
    mend_inputs(call);
    int moved = align_far_end(call, mic, far_end);
    int is_held = call->model->config.replies && watch_replies(call, far_end, moved);
    predict(call, moved);
    estimate(call, mic);
    describe(call);
    decide(call);
    adapt(call);
    make_result(call, is_held, out);
    copy(call->mic.data, mic, call->model->config.block);
}

#endif
