/* A dense layer over the tokens in 16-bit integers, of which x86 multiplies twice as many at once as of floats.
 * Each row and each output's weights have a scale of their own, and rounding stays over 70 dB under the result. */
#ifndef DIFFAEC_INTEGER_PRODUCT_H
#define DIFFAEC_INTEGER_PRODUCT_H

#include "../model.h"
#include "../simd.h"

#ifdef USE_AVX2
#ifdef USE_AVX512
typedef __m512i Pairs;
typedef __m512 Floats;
static inline Pairs repeated(int32_t pair) { return _mm512_set1_epi32(pair); }
static inline Pairs add_products(Pairs sums, Pairs a, Pairs b) {
    __asm__("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b)); /* with the intrinsic, GCC copies each sum twice */
    return sums;
}
static inline Floats as_floats(Pairs sums) { return _mm512_cvtepi32_ps(sums); }
#else
typedef __m256i Pairs;
typedef __m256 Floats;
static inline Pairs repeated(int32_t pair) { return _mm256_set1_epi32(pair); }
static inline Pairs add_products(Pairs sums, Pairs a, Pairs b) {
    __asm__("vpaddd %1, %0, %0" : "+x"(sums) : "x"(_mm256_madd_epi16(a, b)));
    return sums;
}
static inline Floats as_floats(Pairs sums) { return _mm256_cvtepi32_ps(sums); }
#endif

enum { PAIRS = sizeof(Pairs) / sizeof(int32_t), INTEGER_ROWS = PAIRS / 2 };

/* LANES rows, of which so many are there. Each row of `to` gets its scale, and from WIDEST on its integers. */
static inline void to_integers(Rows from, int rows, int count, Rows to) {
    const float *values[LANES];
    vec squares[LANES];
    UNROLLED COUNT (r, LANES) values[r] = rows_from(from, least_of(r, rows - 1), 0).data, squares[r] = splat(0);
    EACH (k, count)
        UNROLLED COUNT (r, LANES) squares[r] += unaligned(values[r] + k * LANES) * unaligned(values[r] + k * LANES);
    vec scales = vsqrt(totals(squares) + 1e-30f) * (1.f / INTEGER_NORM), inverses = 1 / scales;
    UNROLLED COUNT (r, LANES) {
        float *integers = rows_from(to, r, WIDEST).data;
        integers[-WIDEST] = scales[r];
        for (int k = 0; k < count; k += 2 * LANES) {
            __m256i first = _mm256_cvtps_epi32(unaligned(values[r] + k) * inverses[r]);
            __m256i second =
                _mm256_cvtps_epi32(unaligned(values[r] + least_of(k + LANES, count - LANES)) * inverses[r]);
            _mm256_storeu_si256((__m256i *)(integers + k / 2),
                                _mm256_permute4x64_epi64(_mm256_packs_epi32(first, second), 0xd8));
        }
    }
}

static inline void integer_tile(const Dense *layer, int first, Rows from, Rows to) {
    const int16_t *start = (const int16_t *)layer->weights + (size_t)(first - first % INTEGER_PANEL) * layer->inputs;
    const Pairs *weights = (const Pairs *)start + first % INTEGER_PANEL / PAIRS;
    Pairs sums[INTEGER_ROWS][2];
    UNROLLED COUNT (r, INTEGER_ROWS) sums[r][0] = sums[r][1] = repeated(0);
    const float *pairs = from.data + WIDEST;
    for (const float *end = pairs + layer->inputs / 2; pairs < end; pairs += 2) UNROLLED COUNT (j, 2) {
            Pairs low = weights[0], high = weights[1];
            UNROLLED COUNT (r, INTEGER_ROWS) {
                int32_t pair;
                memcpy(&pair, pairs + (size_t)r * from.stride + j, sizeof pair);
                sums[r][0] = add_products(sums[r][0], repeated(pair), low);
                sums[r][1] = add_products(sums[r][1], repeated(pair), high);
            }
            weights += INTEGER_PANEL / PAIRS;
        }
    const Floats *scales = (const Floats *)(layer->scales + first), *bias = (const Floats *)(layer->bias + first);
    UNROLLED COUNT (r, INTEGER_ROWS) UNROLLED COUNT (v, 2) {
        Floats result = as_floats(sums[r][v]) * from.data[r * from.stride] * scales[v] + bias[v];
        memcpy(to.data + r * to.stride + v * PAIRS, &result, sizeof result);
    }
}

/* `to` and `room` have rows up to a multiple of LANES. */
static void integer_product(const Dense *layer, Rows from, int rows, Rows to, const Grid *room) {
    Rows integers = {room->data, round_up(layer->inputs / 2, WIDEST) + WIDEST};
    for (int r = 0; r < rows; r += LANES)
        to_integers(rows_from(from, r, 0), rows - r, layer->inputs, rows_from(integers, r, 0));
    for (int first = 0; first < layer->outputs; first += 2 * PAIRS)
        for (int r = 0; r < rows; r += INTEGER_ROWS)
            integer_tile(layer, first, rows_from(integers, r, 0), rows_from(to, r, first));
}
#endif

#endif
