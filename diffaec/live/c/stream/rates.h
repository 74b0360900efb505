/* See live/rates.py. */
#ifndef DIFFAEC_RATES_H
#define DIFFAEC_RATES_H

#include "../simd.h"
#include "../stream.h"

/* The outputs from `first` on. A kernel ends in zeros, so the values past a line's end count for nothing. */
static void resample(const Resampler *by, const float *joined, int64_t taken, int64_t first, int count, float *out) {
    const float *window = joined + (first * by->down / by->up + 1 - taken);
    int phase = (int)(first % by->up), part = (int)(first * by->down % by->up);
    int whole_step = by->down / by->up, part_step = by->down % by->up;
    for (int done = 0; done < count; done += LANES) {
        const float *windows[LANES];
        const vec *kernels[LANES];
        vec sums[LANES];
        UNROLLED COUNT (i, LANES) {
            windows[i] = done + i < count ? window : joined, sums[i] = splat(0);
            kernels[i] = (const vec *)(by->kernels.data + (size_t)phase * by->kernels.stride);
            phase = phase + 1 < by->up ? phase + 1 : 0, part += part_step, window += whole_step;
            if (part >= by->up) part -= by->up, window++;
        }
        EACH (k, by->taps) UNROLLED COUNT (i, LANES) sums[i] += unaligned(windows[i] + k * LANES) * kernels[i][k];
        *(vec *)(out + done) = totals(sums);
    }
}

#endif
