/* Samples as they come from outside, and the processor's mode while they are worked on. */
#ifndef DIFFAEC_SAMPLES_H
#define DIFFAEC_SAMPLES_H

#include <math.h>

#include "model.h"

#define LOUDEST 1e6f

/* Every `stride`-th sample, with zero for any that would spoil a state. */
static inline void take_in(float *to, const float *samples, int count, int stride) {
    COUNT (i, count) to[i] = fabsf(samples[i * stride]) <= LOUDEST ? samples[i * stride] : 0;
}

/* States decay towards zero, and many processors are slow on the last numbers before it. */
#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
#define FLUSH_DENORMALS 0x8040
static inline uint64_t float_mode(void) { return _mm_getcsr(); }
static inline void set_float_mode(uint64_t mode) { _mm_setcsr((unsigned)mode); }
#elif defined(HAS_NEON)
#define FLUSH_DENORMALS (1 << 24)
static inline uint64_t float_mode(void) {
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}
static inline void set_float_mode(uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode)); }
#else
#define FLUSH_DENORMALS 0
static inline uint64_t float_mode(void) { return 0; }
static inline void set_float_mode(uint64_t mode) { (void)mode; }
#endif

/* Returns the mode to go back to. */
static inline uint64_t flush_denormals(void) {
    uint64_t mode = float_mode();
    set_float_mode(mode | FLUSH_DENORMALS);
    return mode;
}

#endif
