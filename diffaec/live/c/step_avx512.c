/* For x86 with AVX-512 and VNNI. Only this file is compiled for that, and it runs only where the processor has it. */
#include "stream.h"

#ifdef HAS_AVX2
#include <immintrin.h>
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,f16c,avx512f,avx512vl,avx512bw,avx512dq,avx512vnni"))), \
                             apply_to = function)
#else
#pragma GCC target("avx2,fma,f16c,avx512f,avx512vl,avx512bw,avx512dq,avx512vnni")
#endif

#define USE_AVX2
#define USE_AVX512
#define ROUTINES diffaec_avx512
#define INSTRUCTIONS "avx512"
#include "routines.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
