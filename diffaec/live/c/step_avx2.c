/* The step for x86 with AVX2. Only this file is compiled for it, and it runs only where the processor has it. */
#include "model.h"

#ifdef HAS_AVX2
#include <immintrin.h>
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,f16c"))), apply_to = function)
#else
#pragma GCC target("avx2,fma,f16c")
#endif

#define USE_AVX2
#include "device_canceller.h"

void diffaec_step_avx2(diffaec_call *call, float *out) { step(call, out); }

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
