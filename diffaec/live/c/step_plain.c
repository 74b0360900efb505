/* The step without vector instructions. */
#include "device_canceller.h"

void diffaec_step_plain(diffaec_call *call, float *out) { step(call, out); }
