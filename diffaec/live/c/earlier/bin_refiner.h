/* See earlier/bin_refiner.py. */
#ifndef DIFFAEC_BIN_REFINER_H
#define DIFFAEC_BIN_REFINER_H

#include "../networks/layers.h"

/* The rows of its features, and of its result. */
enum {
    LOG_ROWS,
    RATIO_ROWS = 3,
    COHERENCE_ROWS = RATIO_ROWS + BAND_POSTFILTER_RATIOS,
    IN_PHASE_ROW = COHERENCE_ROWS + 2,
    HINT_ROWS,
    MEMORY_ROWS = HINT_ROWS + BAND_POSTFILTER_HINTS,
    EXPECTED_ROWS = MEMORY_ROWS + BIN_REFINER_MEMORIES
};
enum { CORRECTION, RETURNED };

/* From the features in the first grid of channels, to which it adds its memory, to the result in the second. */
static const Grid *refine(diffaec_call *call) {
    const Convolution *layers = call->model->band.refiner;
    const Grid *first = &call->work.channels[0], *second = &call->work.channels[1], *memory = &call->network.memory;
    int bins = call->model->config.bins;
    COUNT (i, BIN_REFINER_MEMORIES) copy((float *)channel(first, MEMORY_ROWS + i), row(memory, i), bins);
    along_frequency(&layers[0], first, second, bins, 0);
    along_frequency(&layers[1], second, first, bins, 0);
    along_frequency(&layers[2], first, second, bins, -INFINITY);
    EACH (k, bins) {
        channel(second, CORRECTION)[k] *= 2;
        channel(second, RETURNED)[k] = squash(channel(second, RETURNED)[k], BIN_REFINER_LARGEST_RETURN);
        COUNT (i, BIN_REFINER_MEMORIES)
            vrow(memory, i)[k] = squash(channel(second, RETURNED + 1 + i)[k], BIN_REFINER_LARGEST_RETURN);
    }
    return second;
}

#endif
