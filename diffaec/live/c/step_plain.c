/* Without vector instructions. */
#define ROUTINES diffaec_plain
#define INSTRUCTIONS "plain"
#include "routines.h"
