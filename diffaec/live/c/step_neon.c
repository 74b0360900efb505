/* For 64-bit ARM. */
#include "stream.h"

#ifdef HAS_NEON
#define USE_NEON
#define ROUTINES diffaec_neon
#define INSTRUCTIONS "neon"
#include "routines.h"
#endif
