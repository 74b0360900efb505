/* See networks/bin_features.py. */
#ifndef DIFFAEC_BIN_FEATURES_H
#define DIFFAEC_BIN_FEATURES_H

#include "layers.h"
#include "observation.h"

static inline cvec phasor(cvec other, cvec error) {
    vec own = power(error) + SILENCE;
    return scaled(times_conjugate(other, error), 1 / (vsqrt(own) * vsqrt(own + power(other))));
}

static inline cvec misfit(const Grid *moments, int k) {
    vec echo = vrow(moments, 1)[k], scale = 1 / (vsqrt(echo + SILENCE) * vsqrt(mean_error_power(moments, k)));
    return (cvec){vclamp((vrow(moments, 2)[k] - echo) * scale, -1, 1), vclamp(vrow(moments, 3)[k] * scale, -1, 1)};
}

static inline cvec at_bin(Spectrum from, int bin) {
    return (cvec){unaligned((float *)from.real + bin), unaligned((float *)from.imag + bin)};
}

/* To the first grid of channels, and the phasors to their own. */
static void bin_features(diffaec_call *call) {
    static const float signs[WIDEST + 1] = {1, -1, 1, -1, 1, -1, 1, -1, 1};
    static const int expected[] = {MIC_POWER,          ECHO_POWER,         RESIDUAL_POWER, EXPECTED_POWER,
                                   EXPECTED_POWER + 1, EXPECTED_POWER + 2, NOISE_POWER};
    const float *inverse = call->work.inverse_levels;
    const Grid *features = &call->work.channels[0];
    Spectrum errors = heard(call, ERROR_ROW);
    EACH (k, call->model->config.block) {
        /* Below the first bin lie the zeros past the end of the row before. */
        cvec error = get(errors, k), above = at_bin(errors, k * LANES + 1), below = at_bin(errors, k * LANES - 1);
        cvec before = scaled(get(spectrum(&call->network.error, 0), k), unaligned(signs + k * LANES % 2));
        cvec phasors[] = {phasor(minus(get(heard(call, MIC), k), error), error), phasor(before, error),
                          phasor(above, error), phasor(below, error), czero()};
        phasors[4] = times(misfit(&call->observed.moments, k), phasors[0]);

        vec level = vlog(relative(power(error), inverse[0]));
        int next = 0;
        channel(features, next++)[k] = (level + 6) / 4;
        channel(features, next++)[k] = 2 * vexp(BIN_FEATURES_COMPRESSION * level) - 1;
        COUNT (i, 8) {
            vec other = i < 7 ? powers(call, expected[i])[k] : power(before);
            channel(features, next++)[k] = squash(level - vlog(relative(other, inverse[0])), 8) / 2;
        }
        COUNT (i, 2)
            channel(features, next++)[k] = (vlog(relative(powers(call, ALIGNED_POWER + i)[k], inverse[1 + i])) + 6) / 4;
        COUNT (i, 2) channel(features, next++)[k] = 2 * powers(call, WITH_MIC + i)[k] - 1;
        COUNT (i, BIN_FEATURES_PHASORS) {
            put(spectrum(&call->work.phasors, i), k, phasors[i]);
            channel(features, next++)[k] = BIN_FEATURES_PHASOR_GAIN * phasors[i].real;
            channel(features, next++)[k] = BIN_FEATURES_PHASOR_GAIN * phasors[i].imag;
        }
    }
}

/* To the rows of `to`, one for each token. */
static void token_features(diffaec_call *call, const Grid *to) {
    const Config *config = &call->model->config;
    float inverse = smaller(call->work.inverse_levels[1], call->work.inverse_levels[2]);
    COUNT (i, 2) {
        vec *logs = vrow(&call->work.in_bands, 0), *sums = vrow(&call->work.per_band, i);
        EACH (k, config->bands) logs[k] = (vlog(relative(vrow(&call->work.far_bands, i)[k], inverse)) + 6) / 6;
        EACH (k, config->tokens) {
            vec sum = splat(0);
            COUNT (band, config->bands) sum += ((float *)logs)[band] * vrow(&call->model->bands_to_tokens, band)[k];
            sums[k] = sum;
        }
    }
    COUNT (token, config->tokens) {
        COUNT (i, 2) row(to, token)[i] = row(&call->work.per_band, i)[token];
        copy(row(to, token) + 2, call->work.cues.data, config->cues);
    }
}

#endif
