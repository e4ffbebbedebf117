#if defined(__x86_64__)
#define BUILD avx512
#define LANES 16
#define TARGET "avx512f,avx512dq"
#include "build.h"
#endif
