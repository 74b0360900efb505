/* The step for 64-bit ARM. */
#include "model.h"

#ifdef HAS_NEON
#define USE_NEON
#include "device_canceller.h"

void diffaec_step_neon(diffaec_call *call, float *out) { step(call, out); }
#endif
