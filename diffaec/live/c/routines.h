/* Each step_*.c compiles this for one kind of vector, under the name ROUTINES. */
#include "device_canceller.h"
#include "stream/backlog.h"
#include "stream/path.h"

const Routines ROUTINES = {INSTRUCTIONS, step, run_path, take_far_end, echo_delay};
