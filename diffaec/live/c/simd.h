/* `vec`: eight floats with AVX2, four with NEON, and else one. The equations are written once, on this type. */
#ifndef DIFFAEC_SIMD_H
#define DIFFAEC_SIMD_H

#include <math.h>

#include "grid.h"

#if defined(USE_AVX2)
#include <immintrin.h>
#define LANES 8
/* Not __m256, which may alias anything: every pointer would be read again after each store. */
typedef float vec __attribute__((vector_size(32)));
static inline vec splat(float x) { return _mm256_set1_ps(x); }
static inline vec vmin(vec a, vec b) { return _mm256_min_ps(a, b); }
static inline vec vmax(vec a, vec b) { return _mm256_max_ps(a, b); }
static inline vec vsqrt(vec a) { return _mm256_sqrt_ps(a); }
static inline vec vfloor(vec a) { return _mm256_floor_ps(a); }
static inline vec from_half(const uint16_t *at) { return _mm256_cvtph_ps(_mm_load_si128((const __m128i *)at)); }
static inline float total(vec a) {
    __m128 sum = _mm256_castps256_ps128(a) + _mm256_extractf128_ps(a, 1);
    sum += _mm_movehl_ps(sum, sum);
    return sum[0] + sum[1];
}
static inline void transpose(vec *v) {
    vec pairs[8], quads[8];
    COUNT (i, 4) {
        pairs[2 * i] = _mm256_unpacklo_ps(v[2 * i], v[2 * i + 1]);
        pairs[2 * i + 1] = _mm256_unpackhi_ps(v[2 * i], v[2 * i + 1]);
    }
    COUNT (i, 4) {
        int from = i / 2 * 4 + i % 2;
        quads[2 * i] = _mm256_shuffle_ps(pairs[from], pairs[from + 2], 0x44);
        quads[2 * i + 1] = _mm256_shuffle_ps(pairs[from], pairs[from + 2], 0xee);
    }
    COUNT (i, 4) {
        v[i] = _mm256_permute2f128_ps(quads[i], quads[i + 4], 0x20);
        v[i + 4] = _mm256_permute2f128_ps(quads[i], quads[i + 4], 0x31);
    }
}

#elif defined(USE_NEON)
#include <arm_neon.h>
#define LANES 4
typedef float32x4_t vec;
static inline vec splat(float x) { return vdupq_n_f32(x); }
static inline vec vmin(vec a, vec b) { return vminq_f32(a, b); }
static inline vec vmax(vec a, vec b) { return vmaxq_f32(a, b); }
static inline vec vsqrt(vec a) { return vsqrtq_f32(a); }
static inline vec vfloor(vec a) { return vrndmq_f32(a); }
static inline vec from_half(const uint16_t *at) { return vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16(at))); }
static inline float total(vec a) { return vaddvq_f32(a); }
static inline void transpose(vec *v) {
    float32x4x2_t even = vzipq_f32(v[0], v[2]), odd = vzipq_f32(v[1], v[3]);
    COUNT (i, 2) {
        float32x4x2_t both = vzipq_f32(even.val[i], odd.val[i]);
        v[2 * i] = both.val[0], v[2 * i + 1] = both.val[1];
    }
}

#else
#define LANES 1
typedef float vec;
static inline vec splat(float x) { return x; }
static inline vec vmin(vec a, vec b) { return a < b ? a : b; }
static inline vec vmax(vec a, vec b) { return a > b ? a : b; }
static inline vec vsqrt(vec a) { return sqrtf(a); }
static inline vec vfloor(vec a) { return floorf(a); }
static inline vec vexp(vec a) { return expf(vmin(a, 80)); }
static inline vec vlog(vec a) { return logf(a); }
static inline float total(vec a) { return a; }
static inline void transpose(vec *v) { (void)v; }
#endif

#if LANES > 1
typedef int32_t ivec __attribute__((vector_size(sizeof(vec))));

/* A power of two, times Taylor's series on the rest. */
static inline vec vexp(vec a) {
    a = vmax(vmin(a, splat(80)), splat(-80));
    vec twos = vfloor(a * 1.44269504f + 0.5f), x = a - twos * 0.693147181f;
    vec series = 1 + x * (1 + x * (1 / 2.f + x * (1 / 6.f + x * (1 / 24.f + x * (1 / 120.f + x * (1 / 720.f))))));
    return series * (vec)((__builtin_convertvector(twos, ivec) + 127) << 23);
}

/* Of a positive number: its exponent, and the series of artanh on a mantissa from 0.71 to 1.41. */
static inline vec vlog(vec a) {
    ivec bits = (ivec)a & 0x7fffffff, twos = (bits - 0x3f3504f3) >> 23;
    vec mantissa = (vec)(bits - twos * (1 << 23)), x = (mantissa - 1) / (mantissa + 1), xx = x * x;
    return __builtin_convertvector(twos, vec) * 0.693147181f +
           x * (2 + xx * (2 / 3.f + xx * (2 / 5.f + xx * (2 / 7.f))));
}
#endif

#ifdef __GNUC__
#define UNROLLED _Pragma("GCC unroll 16")
#else
#define UNROLLED
#endif

/* Over the vectors that cover `count` floats. */
#define EACH(k, count) for (int k = 0, k##_end = ((count) + LANES - 1) / LANES; k < k##_end; k++)

static inline vec *vrow(const Grid *grid, int index) { return (vec *)row(grid, index); }
static inline vec unaligned(const float *at) {
    vec value;
    memcpy(&value, at, sizeof value);
    return value;
}
static inline vec vabs(vec a) { return vmax(a, -a); }
static inline vec vclamp(vec a, float low, float high) { return vmin(vmax(a, splat(low)), splat(high)); }
static inline vec sigmoid(vec a) { return 1 / (1 + vexp(-a)); }
/* For a network's gates: Lambert's continued fraction, which is within 1e-4, and costs half as much as `vexp`. */
static inline vec vtanh(vec a) {
    vec x = vclamp(a, -4.97f, 4.97f), xx = x * x;
    return x * (135135 + xx * (17325 + xx * (378 + xx))) / (135135 + xx * (62370 + xx * (3150 + xx * 28)));
}
static inline vec gate(vec a) { return 0.5f + 0.5f * vtanh(0.5f * a); }
static inline float larger(float a, float b) { return a > b ? a : b; }
static inline float smaller(float a, float b) { return a < b ? a : b; }
static inline float clamp(float a, float low, float high) { return smaller(larger(a, low), high); }

/* Lane i is the total of `sums[i]`, which are spoilt. */
static inline vec totals(vec sums[LANES]) {
    transpose(sums);
    UNROLLED for (int step = LANES / 2; step; step /= 2) UNROLLED COUNT (i, step) sums[i] += sums[i + step];
    return sums[0];
}

/* Of a row whose padding is zero. */
static inline float sum_of(const vec *values, int count) {
    vec sum = splat(0);
    EACH (k, count) sum += values[k];
    return total(sum);
}

typedef struct {
    vec real, imag;
} cvec;

typedef struct {
    vec *real, *imag;
} Spectrum;

static inline Spectrum spectrum(const Spectra *all, int index) {
    return (Spectrum){vrow(&all->real, index), vrow(&all->imag, index)};
}
static inline cvec get(Spectrum from, int k) { return (cvec){from.real[k], from.imag[k]}; }
static inline void put(Spectrum to, int k, cvec z) { to.real[k] = z.real, to.imag[k] = z.imag; }
static inline void push_spectrum(Spectra *history, Spectrum newest) {
    copy(push(&history->real), (float *)newest.real, history->real.columns);
    copy(push(&history->imag), (float *)newest.imag, history->imag.columns);
}
static inline cvec plus(cvec a, cvec b) { return (cvec){a.real + b.real, a.imag + b.imag}; }
static inline cvec minus(cvec a, cvec b) { return (cvec){a.real - b.real, a.imag - b.imag}; }
static inline cvec scaled(cvec a, vec b) { return (cvec){a.real * b, a.imag * b}; }
static inline cvec conjugate(cvec a) { return (cvec){a.real, -a.imag}; }
static inline cvec times(cvec a, cvec b) {
    return (cvec){a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real};
}
static inline cvec times_conjugate(cvec a, cvec b) { return times(a, conjugate(b)); }
static inline cvec czero(void) { return (cvec){splat(0), splat(0)}; }

#endif
