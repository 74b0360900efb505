/* See networks/interface.py. */
#ifndef DIFFAEC_INTERFACE_H
#define DIFFAEC_INTERFACE_H

#include "../dsp/ceiling.h"

static void within_ceiling(diffaec_call *call, int mask_row, int signal) {
    int bins = call->model->config.bins;
    vec *mask = powers(call, mask_row), output_power = splat(0);
    EACH (k, bins) output_power += mask[k] * mask[k] * power(get(heard(call, signal), k));
    float gain = ceiling(total(output_power), sum_of(powers(call, MIC_POWER), bins), CEILING_FRAME_HEADROOM);
    EACH (k, bins) mask[k] *= gain;
}

/* `completed`: a network leaves its mask in the row MASK, its spectrum in CLEANED, and its controls in `steering`.
 * Those of a second result are in ECHO_ONLY_MASK and ECHO_ONLY. */
static void complete_decision(diffaec_call *call) {
    within_ceiling(call, MASK, CLEANED);
    if (call->model->config.two_results) within_ceiling(call, ECHO_ONLY_MASK, ECHO_ONLY);
}

#endif
