/* See dsp/loudspeaker.py. */
#ifndef DIFFAEC_LOUDSPEAKER_H
#define DIFFAEC_LOUDSPEAKER_H

#include "kalman.h"

static float loudest(const float *samples, int count) {
    vec most = splat(0);
    float lanes[LANES], found = 0;
    int i = 0;
    for (; i + LANES <= count; i += LANES) most = vmax(most, vabs(unaligned(samples + i)));
    memcpy(lanes, &most, sizeof most);
    for (; i < count; i++) found = larger(found, fabsf(samples[i]));
    COUNT (lane, LANES) found = larger(found, lanes[lane]);
    return found;
}

/* Bends the frame in row SOUND, and leaves its shapes in the rows from SHAPE on. */
static void play(diffaec_call *call) {
    static const float knees[] = LOUDSPEAKER_KNEES;
    LoudspeakerState *state = &call->adaptive.loudspeaker;
    int samples = 2 * call->model->config.block;
    float peak = *state->peak.data =
        larger(LOUDSPEAKER_PEAK_MEMORY * *state->peak.data, loudest(frame(call, SOUND), samples));
    vec *sound = (vec *)frame(call, SOUND);
    EACH (k, samples) {
        vec within[SHAPES], bent = splat(0);
        COUNT (i, SHAPES) within[i] = i < SHAPES - 1 ? vclamp(sound[k], -knees[i] * peak, knees[i] * peak) : sound[k];
        COUNT (i, SHAPES) {
            vec shape = i < SHAPES - 1 ? within[i + 1] - within[i] : within[i - 1] * within[i - 1] / (peak + SILENCE);
            ((vec *)frame(call, SHAPE + i))[k] = shape, bent += state->weights.data[i] * shape;
        }
        sound[k] += bent;
    }
}

/* Once those rows have been transformed. */
static void remember_shapes(diffaec_call *call) {
    COUNT (i, SHAPES) push_spectrum(&call->adaptive.loudspeaker.spectra, heard(call, SHAPE + SHAPES - 1 - i));
}

/* The products of each shape's echo, the whole echo and the error, with the echo's gain eliminated. */
static void evidence(diffaec_call *call, const vec *variance, float products[SHAPES + 2][SHAPES + 2]) {
    const Spectra *shapes = &call->adaptive.loudspeaker.spectra;
    int count = shapes->real.rows / SHAPES;
    enum { MOST = CONFIG_MOST_LEAD + CURVE_PARTITIONS };
    Spectrum sources[MOST][SHAPES + 1], weights[MOST], error = heard(call, OWN);
    COUNT (b, count) {
        COUNT (i, SHAPES) sources[b][i] = spectrum(shapes, b * SHAPES + i);
        sources[b][SHAPES] = spectrum(&call->adaptive.filter.far_end, b), weights[b] = spectrum(&call->work.before, b);
    }
    vec sums[SHAPES + 1][SHAPES + 2];
    memset(sums, 0, sizeof sums);
    EACH (k, call->model->config.bins) {
        cvec rows[SHAPES + 2];
        vec inverse = 1 / variance[k];
        COUNT (i, SHAPES + 1) rows[i] = czero();
        COUNT (b, count)
            COUNT (i, SHAPES + 1) rows[i] = plus(rows[i], times(get(sources[b][i], k), get(weights[b], k)));
        rows[SHAPES + 1] = get(error, k);
        COUNT (i, SHAPES + 1)
            for (int j = i; j < SHAPES + 2; j++) sums[i][j] += times_conjugate(rows[i], rows[j]).real * inverse;
    }
    COUNT (i, SHAPES + 1)
        for (int j = i; j < SHAPES + 2; j++) products[i][j] = products[j][i] = total(sums[i][j]);
    const float *with_gain = products[SHAPES];
    COUNT (i, SHAPES)
        COUNT (j, SHAPES + 2) products[i][j] -= with_gain[i] * with_gain[j] / (with_gain[SHAPES] + 1e-3f);
}

static void learn_curve(diffaec_call *call, const vec *variance) {
    LoudspeakerState *state = &call->adaptive.loudspeaker;
    float products[SHAPES + 2][SHAPES + 2], effect[SHAPES], above = 0, below = 0;
    float *weights = state->weights.data, *unsolved = state->unsolved.data;
    evidence(call, variance, products);
    COUNT (i, SHAPES)
        unsolved[i] = LOUDSPEAKER_MEMORY * unsolved[i] + LOUDSPEAKER_HASTE * products[i][SHAPES + 1] -
                      (1 - LOUDSPEAKER_MEMORY) * LOUDSPEAKER_PRIOR * weights[i];
    COUNT (i, SHAPES) {
        float *precision = row(&state->precision, i);
        effect[i] = LOUDSPEAKER_PRIOR * unsolved[i];
        COUNT (j, SHAPES) {
            precision[j] = LOUDSPEAKER_MEMORY * precision[j] + products[i][j] / KALMAN_FRAME_OVER_BLOCK;
            effect[i] += precision[j] * unsolved[j];
        }
        above += unsolved[i] * unsolved[i], below += unsolved[i] * effect[i];
    }
    float length = above / (fabsf(below) + 1e-6f);
    COUNT (i, SHAPES) {
        weights[i] = clamp(weights[i] + length * unsolved[i], -LOUDSPEAKER_LARGEST_WEIGHT, LOUDSPEAKER_LARGEST_WEIGHT);
        unsolved[i] -= length * effect[i];
    }
}

#endif
