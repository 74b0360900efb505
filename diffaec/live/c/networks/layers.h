/* See networks/layers.py. */
#ifndef DIFFAEC_LAYERS_H
#define DIFFAEC_LAYERS_H

#include "../dsp/framing.h"

static inline vec weight_at(const Dense *layer, size_t index, int half) {
#if LANES > 1
    if (half) return from_half((const uint16_t *)layer->weights + index);
#endif
    (void)half;
    return *(const vec *)((const float *)layer->weights + index);
}

static inline void dense_as(const Dense *layer, const float *inputs, float *outputs, int half) {
    for (int first = 0; first < layer->outputs; first += PANEL) {
        vec sums[PANEL / LANES];
        EACH (k, PANEL) sums[k] = ((const vec *)(layer->bias + first))[k];
        COUNT (i, layer->inputs) {
            vec input = splat(inputs[i]);
            size_t start = (size_t)first * layer->inputs + (size_t)i * PANEL;
            EACH (k, PANEL) sums[k] += input * weight_at(layer, start + k * LANES, half);
        }
        EACH (k, PANEL) ((vec *)(outputs + first))[k] = sums[k];
    }
}

/* `outputs` has room for whole panels. */
static void dense(const Dense *layer, const float *inputs, float *outputs) {
    if (layer->half)
        dense_as(layer, inputs, outputs, 1);
    else
        dense_as(layer, inputs, outputs, 0);
}

/* A channel's bins, which have a margin of zeros before them. */
static inline vec *channel(const Grid *channels, int index) { return (vec *)(row(channels, index) + WIDEST); }

/* Also zeroes what lies past the last bin of the input. The outputs are at least `least`: 0 makes a ReLU. */
static void along_frequency(const Convolution *layer, const Grid *from, const Grid *to, int bins, float least) {
    enum { VECTORS = LANES > 1 ? 3 : 8 };
    COUNT (i, layer->inputs) clear((float *)channel(from, i) + bins, from->stride - WIDEST - bins);
    for (int first = 0; first < layer->outputs; first += TILE_CHANNELS)
        for (int bin = 0; bin < bins; bin += VECTORS * LANES) {
            vec sums[TILE_CHANNELS][VECTORS];
            COUNT (c, TILE_CHANNELS)
                COUNT (v, VECTORS) sums[c][v] = splat(layer->bias[first + c]);
            const float *weights = layer->weights + first * layer->inputs * layer->taps;
            COUNT (tap, layer->taps) {
                const float *source = (float *)channel(from, 0) + bin + (tap - layer->taps / 2) * layer->dilation;
                const float *weight = weights + tap * TILE_CHANNELS;
                COUNT (i, layer->inputs) {
                    vec values[VECTORS];
                    COUNT (v, VECTORS) values[v] = unaligned(source + v * LANES);
                    COUNT (c, TILE_CHANNELS)
                        COUNT (v, VECTORS) sums[c][v] += weight[c] * values[v];
                    source += from->stride, weight += layer->taps * TILE_CHANNELS;
                }
            }
            COUNT (c, TILE_CHANNELS)
                COUNT (v, VECTORS) channel(to, first + c)[bin / LANES + v] = vmax(sums[c][v], splat(least));
        }
}

/* Returns the last layer's new state. */
static const float *gru_step(diffaec_call *call, const float *inputs) {
    const diffaec_model *model = call->model;
    int width = model->config.width;
    float *from_input = row(&call->work.gates, 0), *from_hidden = row(&call->work.gates, 1);
    COUNT (layer, model->config.layers) {
        vec *hidden = vrow(&call->postfilter.hidden[layer], 0);
        dense(&model->from_input[layer], inputs, from_input);
        dense(&model->from_hidden[layer], (float *)hidden, from_hidden);
        EACH (k, width) {
            const float *input = from_input + k * LANES, *state = from_hidden + k * LANES;
            vec reset = sigmoid(unaligned(input) + unaligned(state));
            vec keep = sigmoid(unaligned(input + width) + unaligned(state + width));
            vec fresh = vtanh(unaligned(input + 2 * width) + reset * unaligned(state + 2 * width));
            hidden[k] = fresh + keep * (hidden[k] - fresh);
        }
        inputs = (float *)hidden;
    }
    return inputs;
}

#endif
