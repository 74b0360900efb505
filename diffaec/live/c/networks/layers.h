/* See networks/layers.py. */
#ifndef DIFFAEC_LAYERS_H
#define DIFFAEC_LAYERS_H

#include "../dsp/framing.h"
#include "integer_product.h"

static inline vec weight_at(const void *weights, size_t index, int half) {
#if LANES > 1
    if (half) return from_half((const uint16_t *)weights + index);
#endif
    (void)half;
    return unaligned((const float *)weights + index);
}

static inline void dense_as(const Dense *layer, const float *inputs, float *outputs, int half) {
    for (int first = 0; first < layer->outputs; first += PANEL) {
        vec sums[PANEL / LANES];
        EACH (k, PANEL) sums[k] = ((const vec *)(layer->bias + first))[k];
        COUNT (i, layer->inputs) {
            vec input = splat(inputs[i]);
            size_t start = (size_t)first * layer->inputs + (size_t)i * PANEL;
            EACH (k, PANEL) sums[k] += input * weight_at(layer->weights, start + k * LANES, half);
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

static inline void gru_gates(const float *from_input, const float *from_hidden, vec *hidden, int width) {
    EACH (k, width) {
        const float *input = from_input + k * LANES, *state = from_hidden + k * LANES;
        vec reset = gate(unaligned(input) + unaligned(state));
        vec keep = gate(unaligned(input + width) + unaligned(state + width));
        vec fresh = vtanh(unaligned(input + 2 * width) + reset * unaligned(state + 2 * width));
        hidden[k] = fresh + keep * (hidden[k] - fresh);
    }
}

static void gru_step(diffaec_call *call, const Gru *gru, const float *inputs, const Grid *hidden) {
    float *from_input = row(&call->work.gates, 0), *from_hidden = row(&call->work.gates, 1);
    dense(&gru->from_input, inputs, from_input), dense(&gru->from_hidden, hidden->data, from_hidden);
    gru_gates(from_input, from_hidden, vrow(hidden, 0), hidden->columns);
}

/* A tile of `left` (rows, count) times `right` (count, outputs), plus `bias` if there is one. */
static inline void tile_product(Rows left, const void *right, int right_stride, int half, int count, const float *bias,
                                Rows to) {
    enum { VECTORS = TILE_OUTPUTS / LANES };
    vec sums[TILE_ROWS][VECTORS];
    COUNT (r, TILE_ROWS)
        COUNT (v, VECTORS) sums[r][v] = bias ? unaligned(bias + v * LANES) : splat(0);
    COUNT (i, count) {
        vec weights[VECTORS];
        COUNT (v, VECTORS) weights[v] = weight_at(right, (size_t)i * right_stride + v * LANES, half);
        COUNT (r, TILE_ROWS) {
            vec input = splat(left.data[r * left.stride + i]);
            COUNT (v, VECTORS) sums[r][v] += input * weights[v];
        }
    }
    COUNT (r, TILE_ROWS)
        COUNT (v, VECTORS) memcpy(to.data + r * to.stride + v * LANES, &sums[r][v], sizeof(vec));
}

static inline void dense_rows_as(const Dense *layer, Rows from, int rows, Rows to, int half) {
    for (int first = 0; first < layer->outputs; first += TILE_OUTPUTS) {
        size_t start = (size_t)(first / PANEL) * layer->inputs * PANEL + first % PANEL;
        const char *weights = (const char *)layer->weights + start * (half ? 2 : 4);
        for (int r = 0; r < rows; r += TILE_ROWS)
            tile_product(rows_from(from, r, 0), weights, PANEL, half, layer->inputs, layer->bias + first,
                         rows_from(to, r, first));
    }
}

/* `dense` for each of several rows. It reads and writes whole tiles. */
static void dense_rows(Work *work, const Dense *layer, Rows from, int rows, Rows to) {
#ifdef USE_AVX2
    if (layer->scales) {
        integer_product(layer, from, rows, to, &work->integers);
        return;
    }
#endif
    (void)work;
    if (layer->half)
        dense_rows_as(layer, from, rows, to, 1);
    else
        dense_rows_as(layer, from, rows, to, 0);
}

/* Each head overwrites what the one before has written past its own channels. */
static void across_tokens(const float *matrices, int heads, const Grid *from, const Grid *to, int tokens, int width) {
    COUNT (head, heads)
        for (int first = head * width / heads; first < (head + 1) * width / heads; first += TILE_OUTPUTS)
            for (int r = 0; r < tokens; r += TILE_ROWS) {
                Rows matrix = {(float *)matrices + ((size_t)head * tokens + r) * tokens, tokens};
                tile_product(matrix, from->data + first, from->stride, 0, tokens, NULL,
                             rows_from(rows_of(to, 0), r, first));
            }
}

/* torch's LayerNorm, for a width of whole vectors, and rows up to a multiple of LANES. */
static void normalise(const Norm *norm, const Grid *from, const Grid *to, int rows, int width) {
    for (int first = 0; first < rows; first += LANES) {
        const vec *values = vrow(from, first);
        int stride = from->stride / LANES;
        vec sums[LANES], found;
        float means[LANES], scales[LANES];
        UNROLLED COUNT (r, LANES) sums[r] = splat(0);
        EACH (k, width) UNROLLED COUNT (r, LANES) sums[r] += values[r * stride + k];
        found = totals(sums) / (float)width, memcpy(means, &found, sizeof found);
        UNROLLED COUNT (r, LANES) sums[r] = splat(0);
        EACH (k, width)
            UNROLLED COUNT (r, LANES) sums[r] +=
                (values[r * stride + k] - means[r]) * (values[r * stride + k] - means[r]);
        found = 1 / vsqrt(totals(sums) / (float)width + 1e-5f), memcpy(scales, &found, sizeof found);
        vec *result = vrow(to, first);
        EACH (k, width) {
            vec weight = ((vec *)norm->weight)[k], bias = ((vec *)norm->bias)[k];
            UNROLLED COUNT (r, LANES) result[r * stride + k] =
                (values[r * stride + k] - means[r]) * scales[r] * weight + bias;
        }
    }
}

static inline vec silu(vec value) { return value * gate(value); }

#endif
