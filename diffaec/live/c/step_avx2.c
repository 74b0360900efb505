/* For x86 with AVX2. Only this file is compiled for that, and it runs only where the processor has it. */
#include "stream.h"

#ifdef HAS_AVX2
#include <immintrin.h>
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,f16c"))), apply_to = function)
#else
#pragma GCC target("avx2,fma,f16c")
#endif

#define USE_AVX2
#define ROUTINES diffaec_avx2
#define INSTRUCTIONS "avx2"
#include "routines.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
