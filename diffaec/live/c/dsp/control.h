/* See dsp/control.py. */
#ifndef DIFFAEC_CONTROL_H
#define DIFFAEC_CONTROL_H

#include "framing.h"

#define PEAK_MEMORY 0.9998f
#define ERROR_MEMORY 0.7
#define ERROR_SHARE 0.2f
#define INNOVATION_SHARE 0.03f
#define DOUBT 0.03f
#define ACTIVE 0.03f
#define LARGEST_GAIN 1e4f
#define OVERSHOOT 4.f

static inline vec observation_noise(vec error_power, vec mean_error_power, vec mask, vec near_factor,
                                    vec error_factor) {
    return near_factor * mask * mask * error_power + error_factor * ERROR_SHARE * mean_error_power;
}

static inline vec unexplained_path_power(vec error_power, vec mask, vec far_power, vec far_peak) {
    vec reference = far_power + ACTIVE * far_peak + SILENCE;
    return INNOVATION_SHARE * ((1 - mask) * (1 - mask) + DOUBT) * (error_power / reference) * (far_power / reference);
}

static inline vec largest_uncertainty(vec mic_peak, vec far_peak) {
    return 4 * mic_peak / (far_peak + mic_peak / LARGEST_GAIN + SILENCE);
}

static inline vec overshoot_guard(vec mic_power, vec echo_power) {
    return 1 / vsqrt(vmax(echo_power / (OVERSHOOT * mic_power + SILENCE), splat(1)));
}

#endif
