/* See networks/interface.py. */
#ifndef DIFFAEC_INTERFACE_H
#define DIFFAEC_INTERFACE_H

#include "../dsp/ceiling.h"

/* `completed`: a network leaves its mask in the row MASK, its spectrum in CLEANED, and its controls in `steering`. */
static void complete_decision(diffaec_call *call) {
    int bins = call->model->config.bins;
    vec *mask = powers(call, MASK), output_power = splat(0);
    EACH (k, bins) output_power += mask[k] * mask[k] * power(get(heard(call, CLEANED), k));
    float gain = ceiling(total(output_power), sum_of(powers(call, MIC_POWER), bins), CEILING_FRAME_HEADROOM);
    EACH (k, bins) mask[k] *= gain;
}

#endif
