/* See dsp/offset.py. */
#ifndef DIFFAEC_OFFSET_H
#define DIFFAEC_OFFSET_H

#include "framing.h"

static void remove_offsets(diffaec_call *call) {
    int block = call->model->config.block;
    COUNT (signal, call->model->config.signals) {
        float *samples = row(&call->work.input, signal), *sum = row(&call->inputs.offset.total, signal);
        float *count = row(&call->inputs.offset.weight, signal), sum_before = *sum, count_before = *count;
        int present = 0;
        COUNT (i, block) present += samples[i] != 0;
        float share = (float)present / block, memory = 1 - (1 - OFFSET_MEMORY) * share;
        *sum = memory * *sum + sum_of((vec *)samples, block) / block, *count = memory * *count + share;
        float now = *sum / (*count + OFFSET_SCANT);
        float before = (sum_before + OFFSET_SCANT * now) / (count_before + OFFSET_SCANT),
              slope = (now - before) / block;
        COUNT (i, block) samples[i] -= (samples[i] != 0) * (before + slope * (i + 1));
    }
}

#endif
