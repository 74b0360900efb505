/* See dsp/ceiling.py. */
#ifndef DIFFAEC_CEILING_H
#define DIFFAEC_CEILING_H

#include "framing.h"

static float ceiling(float output_power, float mic_power, float headroom) {
    return 1 / sqrtf(larger(output_power / (headroom * mic_power + 1e-3f * SILENCE), 1));
}

static void limit_bursts(float *out, const float *mic, int block) {
    for (int first = 0; first < block; first += block / 2) {
        float output_power = 0, mic_power = 0;
        for (int i = first; i < first + block / 2; i++) output_power += out[i] * out[i], mic_power += mic[i] * mic[i];
        float gain = ceiling(output_power, mic_power, CEILING_BURST_HEADROOM);
        COUNT (i, block / 2) out[first + i] *= gain;
    }
}

#endif
