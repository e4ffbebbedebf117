// One build of the kernels: the namespace BUILD, with vectors of LANES floats, for the instructions TARGET.
// Only these functions get those instructions. A compiler flag would also give them to the standard
// library's inline functions, of which the linker keeps any one copy.
#include "jobs.h"

#define PRAGMA_TEXT(...) _Pragma(#__VA_ARGS__)
#define PRAGMA(...) PRAGMA_TEXT(__VA_ARGS__)
#if defined(TARGET) && defined(__clang__)
PRAGMA(clang attribute push(__attribute__((target(TARGET))), apply_to = function))
#elif defined(TARGET)
PRAGMA(GCC push_options)
PRAGMA(GCC target(TARGET))
#endif

namespace aircomp {
namespace {
// clang-format off
#include "vectors.h"
#include "check_nodes.h"
#include "propagation.h"
#include "turbo.h"
#include "cancellation.h"
#include "amp.h"
#include "trellis.h"
#include "full_state.h"
#include "reduced_state.h"
#include "noise.h"
#include "front_end.h"
// clang-format on

void propagate(const Propagation& job, Blocks& blocks) {
  switch (job.users) {
    case 1:
      return decode_blocks<Propagator<BitVectors<1>>>(job, blocks);
    case 2:
      return decode_blocks<Propagator<BitVectors<2>>>(job, blocks);
    case 3:
      return decode_blocks<Propagator<BitVectors<3>>>(job, blocks);
    case 4:
      return decode_blocks<Propagator<BitVectors<4>>>(job, blocks);
    case 5:
      return decode_blocks<Propagator<BitVectors<5>>>(job, blocks);
    case 6:
      return decode_blocks<Propagator<BitVectors<6>>>(job, blocks);
    default:
      return decode_blocks<Propagator<Residues>>(job, blocks);
  }
}

void cancel(const Cancellation& job, Blocks& blocks) { decode_blocks<Canceller>(job, blocks); }

void amp(const Amp& job, Blocks& blocks) { decode_blocks<AmpDetector>(job, blocks); }

void search(const Search& job, Blocks& blocks) {
  // A list that can hold every state serves the trellises that are too small or too bushy for vectors.
  if (job.keep || job.users > 3 || 1 << job.users * (job.memory - 1) < kLanes)
    return decode_blocks<ReducedSearch>(job, blocks);
  switch (job.users) {
    case 1:
      return decode_blocks<FullSearch<1>>(job, blocks);
    case 2:
      return decode_blocks<FullSearch<2>>(job, blocks);
    default:
      return decode_blocks<FullSearch<3>>(job, blocks);
  }
}

void capture(const Capture& job, Blocks& antennas) {
  FrontEnd front_end(job);
  for (int64_t antenna; antennas.take(antenna);) front_end.capture(antenna);
}

}  // namespace

#define TEXT(name) #name
#define NAME(name) TEXT(name)
const Kernels BUILD{NAME(BUILD), propagate, cancel, amp, search, capture};

}  // namespace aircomp

#if defined(TARGET) && defined(__clang__)
PRAGMA(clang attribute pop)
#elif defined(TARGET)
PRAGMA(GCC pop_options)
#endif
