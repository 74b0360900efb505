/* See earlier/band_postfilter.py. */
#ifndef DIFFAEC_BAND_POSTFILTER_H
#define DIFFAEC_BAND_POSTFILTER_H

#include "../dsp/bands.h"
#include "../dsp/control.h"
#include "../networks/observation.h"
#include "bin_refiner.h"

/* The GRUs' input. The error's log power in each band is left in the first row of `work.in_bands`. */
static void gather_features(diffaec_call *call, const float inverse_levels[3]) {
    const diffaec_model *model = call->model;
    int bands = model->config.bands, cues = model->config.cues;
    vec *error_log = vrow(&call->work.in_bands, 0), *each = vrow(&call->work.in_bands, 1);
    float *next = call->work.features.data;
    for (int which = ERROR_POWER; which <= WITH_ERROR; which++, next += bands) {
        float inverse = inverse_levels[which == ALIGNED_POWER ? 1 : which == LEADER_POWER ? 2 : 0];
        in_bands(model, powers(call, which), (float *)each);
        clear((float *)each + bands, call->work.in_bands.stride - bands);
        EACH (k, bands) {
            vec logarithm = vlog(relative(each[k], inverse));
            if (which == ERROR_POWER) error_log[k] = logarithm;
            each[k] = which < WITH_MIC ? (logarithm + 6) / 4 : 4 * each[k] - 1;
        }
        copy(next, (float *)each, bands);
    }
    copy(next, call->work.cues.data, cues), next += cues;
    for (int i = 0; i < 2 * model->config.envelopes; i++, next += bands) {
        const vec *played = vrow(&call->work.far_bands, i);
        EACH (k, bands) each[k] = (vlog(relative(played[k], smaller(inverse_levels[1], inverse_levels[2]))) + 6) / 8;
        copy(next, (float *)each, bands);
    }
    for (int i = 0; i < EXPECTED * model->config.leakage; i++, next += bands) {
        in_bands(model, powers(call, EXPECTED_POWER + i), (float *)each);
        clear((float *)each + bands, call->work.in_bands.stride - bands);
        EACH (k, bands) each[k] = squash(error_log[k] - vlog(relative(each[k], inverse_levels[0])), 8) / 2;
        copy(next, (float *)each, bands);
    }
}

/* Through the GRUs and back to bins: the error's band power, the bias and the slopes go to `work.per_band`, the
 * hints to the refiner's features, and the controls to `work.steering`. */
static void think(diffaec_call *call) {
    const diffaec_model *model = call->model;
    Work *work = &call->work;
    int bands = model->config.bands;
    vec *encoded = vrow(&work->encoded, 0), *sum = vrow(&work->encoded, 1), *factors = vrow(&work->in_bands, 2);
    dense(&model->band.encode, work->features.data, (float *)encoded);
    EACH (k, model->config.width) encoded[k] = vtanh(encoded[k]);
    const vec *hidden = encoded;
    COUNT (layer, model->config.layers) {
        gru_step(call, &model->band.gru[layer], (const float *)hidden, &call->network.grus[layer]);
        hidden = vrow(&call->network.grus[layer], 0);
    }
    EACH (k, model->config.width) sum[k] = hidden[k] + encoded[k];
    dense(&model->band.decode, (float *)sum, work->decoded.data);

    const float *decoded = work->decoded.data;
    in_bins(model, row(&work->in_bands, 0), vrow(&work->per_band, 0));
    COUNT (i, 1 + BAND_POSTFILTER_RATIOS) in_bins(model, decoded, vrow(&work->per_band, 1 + i)), decoded += bands;
    COUNT (i, BAND_POSTFILTER_HINTS)
        in_bins(model, decoded, channel(&work->channels[0], HINT_ROWS + i)), decoded += bands;
    COUNT (i, CONTROLS) {
        EACH (k, bands) factors[k] = as_factor(unaligned(decoded + k * LANES));
        in_bins(model, (float *)factors, steering(call, NEAR_FACTOR + i)), decoded += bands;
    }
}

/* The refiner's features. The mask's logit, before the refiner's correction, is left in the row MASK. */
static void describe_bins(diffaec_call *call, const float inverse_levels[3]) {
    const Grid *features = &call->work.channels[0], *per_band = &call->work.per_band;
    const vec *others[] = {NULL,
                           powers(call, MIC_POWER),
                           powers(call, ECHO_POWER),
                           powers(call, RESIDUAL_POWER),
                           vrow(&call->observed.kept, 0),
                           vrow(&call->observed.removed, 0)};
    int bins = call->model->config.bins;
    float inverse = inverse_levels[0];
    vec *logit = powers(call, MASK), *error_log = channel(features, LOG_ROWS);
    EACH (k, bins)
        error_log[k] = vlog(relative(powers(call, ERROR_POWER)[k], inverse)), logit[k] = 2 * vrow(per_band, 1)[k];
    COUNT (i, BAND_POSTFILTER_RATIOS) {
        const vec *slope = vrow(per_band, 2 + i), *band_log = vrow(per_band, 0);
        vec *halved = channel(features, RATIO_ROWS + i);
        EACH (k, bins) {
            halved[k] = squash(error_log[k] - (i ? vlog(relative(others[i][k], inverse)) : band_log[k]), 8) / 2;
            logit[k] += slope[k] * halved[k];
        }
    }
    COUNT (i, EXPECTED * call->model->config.leakage) {
        const vec *expected = powers(call, EXPECTED_POWER + i);
        vec *halved = channel(features, EXPECTED_ROWS + i);
        EACH (k, bins) halved[k] = squash(error_log[k] - vlog(relative(expected[k], inverse)), 8) / 2;
    }
    EACH (k, bins) {
        error_log[k] = (error_log[k] + 6) / 4;
        channel(features, LOG_ROWS + 1)[k] = (vlog(relative(powers(call, LEADER_POWER)[k], inverse_levels[2])) + 6) / 4;
        channel(features, LOG_ROWS + 2)[k] = logit[k] / 4;
        COUNT (i, 2) channel(features, COHERENCE_ROWS + i)[k] = 2 * powers(call, WITH_MIC + i)[k] - 1;
        cvec error = get(heard(call, ERROR_ROW), k), echo = minus(get(heard(call, MIC), k), error);
        channel(features, IN_PHASE_ROW)[k] =
            2 * times_conjugate(error, echo).real / (power(error) + power(echo) + SILENCE);
    }
}

/* From the spectra in rows MIC and ERROR_ROW, and the powers, to the row CLEANED, the mask and the controls. */
static void band_postfilter(diffaec_call *call) {
    gather_features(call, call->work.inverse_levels);
    think(call);
    describe_bins(call, call->work.inverse_levels);
    const Grid *refined = refine(call);

    Spectrum mic = heard(call, MIC), error = heard(call, ERROR_ROW);
    vec *mask = powers(call, MASK);
    EACH (k, call->model->config.bins) {
        vec returned = call->model->config.give_back ? channel(refined, RETURNED)[k] : splat(0);
        put(heard(call, CLEANED), k, plus(get(error, k), scaled(minus(get(mic, k), get(error, k)), returned)));
        mask[k] = sigmoid(mask[k] + channel(refined, CORRECTION)[k]);
    }
}

#endif
