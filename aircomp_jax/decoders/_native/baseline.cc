// For any processor: SSE2 on x86-64, and NEON on ARM.
#ifndef BASELINE_LANES  // A check runs the widest form on a processor that lacks such vectors.
#define BASELINE_LANES 4
#endif
#define BUILD baseline
#define LANES BASELINE_LANES
#include "build.h"
