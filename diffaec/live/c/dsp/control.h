/* See dsp/control.py. */
#ifndef DIFFAEC_CONTROL_H
#define DIFFAEC_CONTROL_H

#include "framing.h"

static inline vec observation_noise(vec error_power, vec mean_error_power, vec mask, vec near_factor,
                                    vec error_factor) {
    return near_factor * mask * mask * error_power + error_factor * CONTROL_ERROR_SHARE * mean_error_power;
}

static inline vec unexplained_path_power(vec error_power, vec mask, vec far_power, vec far_peak) {
    vec reference = far_power + CONTROL_ACTIVE * far_peak + SILENCE;
    return CONTROL_INNOVATION_SHARE * ((1 - mask) * (1 - mask) + CONTROL_DOUBT) * (error_power / reference) *
           (far_power / reference);
}

static inline vec largest_uncertainty(vec mic_peak, vec far_peak) {
    return 4 * mic_peak / (far_peak + mic_peak / CONTROL_LARGEST_GAIN + SILENCE);
}

static inline vec overshoot_guard(vec mic_power, vec echo_power) {
    return 1 / vsqrt(vmax(echo_power / (CONTROL_OVERSHOOT * mic_power + SILENCE), splat(1)));
}

static inline vec as_factor(vec output) { return vexp(squash(2 * output, CONTROL_FACTOR_RANGE)); }

#endif
