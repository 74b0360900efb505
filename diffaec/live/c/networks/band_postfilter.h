/* See networks/band_postfilter.py. */
#ifndef DIFFAEC_BAND_POSTFILTER_H
#define DIFFAEC_BAND_POSTFILTER_H

#include "../dsp/ceiling.h"
#include "bin_refiner.h"

#define LEVEL_MEMORY 0.995f
#define COHERENCE_MEMORY 0.85
#define KEPT_MEMORY 0.5
#define REMOVED_MEMORY 0.9
#define CONTROL_RANGE 5.f

static void in_bands(const diffaec_model *model, const vec *per_bin, float *per_band) {
    COUNT (index, model->config.bands) {
        const Band *band = &model->bands[index];
        const vec *triangle = vrow(&model->triangles, index);
        vec sum = splat(0);
        for (int k = band->first / LANES; k * LANES < band->end; k++) sum += triangle[k] * per_bin[k];
        per_band[index] = band->scale * total(sum);
    }
}

static void in_bins(const diffaec_model *model, const float *per_band, vec *per_bin) {
    EACH (k, model->bins) per_bin[k] = splat(0);
    COUNT (index, model->config.bands) {
        const Band *band = &model->bands[index];
        const vec *triangle = vrow(&model->triangles, index);
        vec value = splat(per_band[index]);
        for (int k = band->first / LANES; k * LANES < band->end; k++) per_bin[k] += value * triangle[k];
    }
}

/* Relative to a level, with a floor 80 dB below it. */
static inline vec relative(vec energy, float inverse_level) { return energy * inverse_level + 1e-8f; }

/* Updates the moments and levels. Writes the coherences, and one over each level. */
static void observe(diffaec_call *call, float inverse_levels[3]) {
    BandState *state = &call->postfilter;
    int bins = call->model->bins;
    Spectrum mics = heard(call, MIC), errors = heard(call, ERROR_ROW);
    vec *mic = vrow(&state->moments, 0), *echo = vrow(&state->moments, 1);
    vec *real = vrow(&state->moments, 2), *imag = vrow(&state->moments, 3);
    EACH (k, bins) {
        vec echo_power = powers(call, ECHO_POWER)[k];
        cvec cross = times_conjugate(get(mics, k), minus(get(mics, k), get(errors, k)));
        mic[k] = smooth(mic[k], powers(call, MIC_POWER)[k], COHERENCE_MEMORY);
        echo[k] = smooth(echo[k], echo_power, COHERENCE_MEMORY);
        real[k] = smooth(real[k], cross.real, COHERENCE_MEMORY),
        imag[k] = smooth(imag[k], cross.imag, COHERENCE_MEMORY);
        vec error = vabs(mic[k] + echo[k] - 2 * real[k]) + 1e-5f * mic[k] + SILENCE;
        vec estimate = echo[k] + SILENCE, excess = real[k] - echo[k], square = imag[k] * imag[k];
        powers(call, WITH_MIC)[k] = vmin((real[k] * real[k] + square) / estimate / (mic[k] + SILENCE), splat(1));
        powers(call, WITH_ERROR)[k] = vmin((excess * excess + square) / estimate / error, splat(1));
        channel(&call->work.channels[0], IN_PHASE_ROW)[k] =
            2 * (cross.real - echo_power) / (powers(call, ERROR_POWER)[k] + echo_power + SILENCE);
    }
    static const int sources[] = {MIC_POWER, ALIGNED_POWER, LEADER_POWER};
    COUNT (i, 3) {
        float *level = row(&state->levels, i);
        *level = larger(LEVEL_MEMORY * *level, sum_of(powers(call, sources[i]), bins) / bins);
        inverse_levels[i] = 1 / (*level + 1e3f * SILENCE);
    }
}

/* The GRUs' input. The error's log power in each band is left in the first row of `work.in_bands`. */
static void gather_features(diffaec_call *call, const float inverse_levels[3]) {
    const diffaec_model *model = call->model;
    int bands = model->config.bands, cues = CUES + model->config.envelopes * MORE_CUES;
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
        const vec *played = i ? vrow(&call->played, 0) : vrow(&call->work.far_bands, 0);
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
    dense(&model->encode, work->features.data, (float *)encoded);
    EACH (k, model->config.width) encoded[k] = vtanh(encoded[k]);
    const vec *hidden = (const vec *)gru_step(call, (float *)encoded);
    EACH (k, model->config.width) sum[k] = hidden[k] + encoded[k];
    dense(&model->decode, (float *)sum, work->decoded.data);

    const float *decoded = work->decoded.data;
    in_bins(model, row(&work->in_bands, 0), vrow(&work->per_band, 0));
    COUNT (i, 1 + RATIOS) in_bins(model, decoded, vrow(&work->per_band, 1 + i)), decoded += bands;
    COUNT (i, HINTS) in_bins(model, decoded, channel(&work->channels[0], HINT_ROWS + i)), decoded += bands;
    COUNT (i, CONTROLS) {
        EACH (k, bands)
            factors[k] = model->config.learned_control ? vexp(squash(2 * unaligned(decoded + k * LANES), CONTROL_RANGE))
                                                       : splat(1);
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
                           vrow(&call->postfilter.kept, 0),
                           vrow(&call->postfilter.removed, 0)};
    int bins = call->model->bins;
    float inverse = inverse_levels[0];
    vec *logit = powers(call, MASK), *error_log = channel(features, LOG_ROWS);
    EACH (k, bins)
        error_log[k] = vlog(relative(powers(call, ERROR_POWER)[k], inverse)), logit[k] = 2 * vrow(per_band, 1)[k];
    COUNT (i, RATIOS) {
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
    }
}

/* From the spectra in rows MIC and ERROR_ROW, and the powers, to the row CLEANED, the mask and the controls. */
static void postfilter(diffaec_call *call) {
    int bins = call->model->bins;
    float inverse_levels[3];
    observe(call, inverse_levels);
    gather_features(call, inverse_levels);
    think(call);
    describe_bins(call, inverse_levels);
    const Grid *refined = refine(call);

    Spectrum mic = heard(call, MIC), error = heard(call, ERROR_ROW), cleaned = heard(call, CLEANED);
    vec *mask = powers(call, MASK), *kept = vrow(&call->postfilter.kept, 0),
        *removed = vrow(&call->postfilter.removed, 0);
    vec output_power = splat(0);
    EACH (k, bins) {
        vec returned = call->model->config.give_back ? channel(refined, RETURNED)[k] : splat(0);
        put(cleaned, k, plus(get(error, k), scaled(minus(get(mic, k), get(error, k)), returned)));
        mask[k] = sigmoid(mask[k] + channel(refined, CORRECTION)[k]);
        output_power += mask[k] * mask[k] * power(get(cleaned, k));
    }
    float gain = ceiling(total(output_power), sum_of(powers(call, MIC_POWER), bins), FRAME_HEADROOM);
    EACH (k, bins) {
        vec unmasked_power = power(get(cleaned, k));
        mask[k] *= gain;
        kept[k] = smooth(kept[k], mask[k] * mask[k] * unmasked_power, KEPT_MEMORY);
        removed[k] = smooth(removed[k], (1 - mask[k]) * (1 - mask[k]) * unmasked_power, REMOVED_MEMORY);
        put(cleaned, k, scaled(get(cleaned, k), mask[k]));
    }
}

#endif
