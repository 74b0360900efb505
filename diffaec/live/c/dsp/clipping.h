/* See dsp/clipping.py. */
#ifndef DIFFAEC_CLIPPING_H
#define DIFFAEC_CLIPPING_H

#include "loudspeaker.h"

#define FLATNESS 1e-4
enum { FEWEST = 3, REACH = 12 };

/* A gap is filled from unclipped samples alone, whose echo does not change; so this can work in place. */
static void as_recorded(float *echo, const float *mic, int block) {
    float top = (float)(1 - FLATNESS) * loudest(mic, block), nearness[REACH + 1];
    int clipped = 0;
    COUNT (i, block) clipped += fabsf(mic[i]) >= top;
    if (clipped < FEWEST || top == 0) return;
    COUNT (distance, REACH + 1) nearness[distance] = expf((float)-distance);
    COUNT (i, block) {
        if (fabsf(mic[i]) < top) continue;
        float sum = 0, weight = 0, outward = mic[i] > 0 ? 1.f : -1.f;
        for (int j = i > REACH ? i - REACH : 0; j <= i + REACH && j < block; j++) {
            float known = fabsf(mic[j]) < top ? nearness[j > i ? j - i : i - j] : 0;
            sum += known * (mic[j] - echo[j]), weight += known;
        }
        echo[i] -= outward * larger(outward * (sum / (weight + 1e-5f) - (mic[i] - echo[i])), 0);
    }
}

#endif
