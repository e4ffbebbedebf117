// For any processor: SSE2 on x86-64, and NEON on ARM.
#define BUILD baseline
#ifndef LANES  // A test runs the widest form on a processor that lacks such vectors.
#define LANES 4
#endif
#include "build.h"
