/* See dsp/clipping.py. */
#ifndef DIFFAEC_CLIPPING_H
#define DIFFAEC_CLIPPING_H

#include "loudspeaker.h"

/* A gap is filled from unclipped samples alone, whose echo does not change; so this can work in place. */
static void as_recorded(float *echo, const float *mic, const float *recorded, int block) {
    float top = (float)(1 - CLIPPING_FLATNESS) * loudest(recorded, block), nearness[CLIPPING_REACH + 1];
    int clipped = 0;
    COUNT (i, block) clipped += fabsf(recorded[i]) >= top;
    if (clipped < CLIPPING_FEWEST || top == 0) return;
    COUNT (distance, CLIPPING_REACH + 1) nearness[distance] = expf((float)-distance);
    COUNT (i, block) {
        if (fabsf(recorded[i]) < top) continue;
        float sum = 0, weight = 0, outward = recorded[i] > 0 ? 1.f : -1.f;
        for (int j = i > CLIPPING_REACH ? i - CLIPPING_REACH : 0; j <= i + CLIPPING_REACH && j < block; j++) {
            float known = fabsf(recorded[j]) < top ? nearness[j > i ? j - i : i - j] : 0;
            sum += known * (mic[j] - echo[j]), weight += known;
        }
        echo[i] -= outward * larger(outward * (sum / (weight + 1e-5f) - (mic[i] - echo[i])), 0);
    }
}

#endif
