#if defined(__x86_64__)
#define BUILD avx2
#define LANES 8
#define TARGET "avx2"
#include "build.h"
#endif
