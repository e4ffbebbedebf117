// Checks of all that the kernels will use as a size or an index, and of what the processor can run.
#include "jobs.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace aircomp {
namespace {

constexpr int64_t kMaxFloats = int64_t{1} << 30;  // In any one working array.

bool within(int64_t value, int64_t low, int64_t high) { return low <= value && value <= high; }

constexpr char kUnevenRails[] = "Either none or half of the users are on Q.";
bool even_rails(int64_t users, int64_t quadrature) {
  return !quadrature || (users % 2 == 0 && quadrature == users / 2);
}

bool all_within(const int32_t* values, int64_t count, int64_t low, int64_t high) {
  if (!count) return true;
  int32_t least = values[0], most = values[0];
  for (int64_t i = 0; i < count; i++) least = std::min(least, values[i]), most = std::max(most, values[i]);
  return low <= least && most <= high;
}

#if defined(__x86_64__)
// Whether the processor has these `features` of CPUID's leaf 7, and the system saves these `registers`.
// `__builtin_cpu_supports` would do, but in Zig's runtime library it always says no.
[[maybe_unused]] bool supports(unsigned features, unsigned registers) {
  unsigned a, b, c, d;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE) || !(c & bit_AVX)) return false;
  __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
  if ((a & registers) != registers) return false;
  return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & features) == features;
}
[[maybe_unused]] constexpr unsigned kAvxRegisters = 0x06, kAvx512Registers = 0xe6;
#endif

}  // namespace

const char* Propagation::fault() const {
  if (users ? !within(users, 1, 6) || size != 1 << users : !within(size, 3, 257) || size % 2 == 0)
    return "The alphabet must be the bits of 1 to 6 users, or an odd modulus up to 257.";
  if (!even_rails(users, quadrature)) return kUnevenRails;
  if (!within(n, 1, 1 << 22) || !within(k, 1, n)) return "A code has 1 to 2^22 symbols, and no more source.";
  if (!within(layers, 1, 1 << 20) || !within(degree, 1, 1 << 12) || !within(checks, 1, 1 << 20) ||
      layers * degree * (checks + 16) > kMaxFloats / size)
    return "The graph is empty or too large.";
  if (lifting && (lifting != checks || n % lifting))
    return "The lifting must be a layer's checks and divide n.";
  if (!within(iterations, 1, 1 << 20)) return "There must be 1 to 2^20 iterations.";
  if (!all_within(variables, layers * degree * checks, -1, n - 1)) return "A check names no variable.";
  if (!all_within(coefficients, layers * degree, 0, size - 1))
    return "A coefficient is outside the alphabet.";
  if (!all_within(positions, k, 0, n - 1)) return "A source position is outside the codeword.";
  return nullptr;
}

const char* Turbo::fault() const {
  if (const char* fault = code.fault()) return fault;
  if (code.users != 1 || code.flooding) return "Each stream has a binary decoder, in layers.";
  return within(streams, 1, 512) ? nullptr : "There must be 1 to 512 streams.";
}

const char* Cancellation::fault() const {
  if (const char* fault = Turbo::fault()) return fault;
  if (!within(observations, 1, 512) || (streams + 5) * (observations + 1) > kMaxFloats / (code.n + 16))
    return "There must be 1 to 512 observations, and they must fit in memory.";
  return nullptr;
}

const char* Amp::fault() const {
  if (const char* fault = Turbo::fault()) return fault;
  if (!within(users, 1, streams) || streams % users) return "All devices must send equally many streams.";
  if (!within(antennas, 1, 512) || !within(rows, 1, 1 << 22) || !within(columns, 1, 1 << 22) ||
      (streams + antennas + 8) * rows + (users + 4) * (antennas + 5) > kMaxFloats / (2 * columns + 32))
    return "There must be 1 to 512 antennas, and a block must fit in memory.";
  if (!all_within(places, code.n, 0, rows * columns - 1)) return "A coded bit lies outside the block.";
  return nullptr;
}

const char* Search::fault() const {
  if (!within(users, 1, 10) || !within(memory, 1, 8) || users * memory > 30)
    return "A joint state holds 1 to 8 bits of each of 1 to 10 users, and at most 30 in all.";
  if (!even_rails(users, quadrature)) return kUnevenRails;
  for (int64_t taps : {first_taps, second_taps})
    if (taps >> memory != 1 || !(taps & 1)) return "Both generators must tap the newest and the oldest bit.";
  if (!within(steps, 1, 1 << 20) || k < 1 || (k != steps && k != steps - memory))
    return "A block has 1 to 2^20 steps: its source, and a whole tail or none.";
  const int64_t states = int64_t{1} << users * memory;
  if (!within(keep, 0, states) || (keep ? keep : states) > kMaxFloats / (steps + (4 << users)))
    return "The search keeps more states than there are, or than fit in memory.";
  return nullptr;
}

// `setup.py` may leave builds out.
std::vector<const Kernels*> runnable_kernels() {
  std::vector<const Kernels*> builds;
#if !defined(WITHOUT_BASELINE)
  builds.push_back(&baseline);
#endif
#if defined(__x86_64__) && !defined(WITHOUT_AVX2)
  if (supports(bit_AVX2, kAvxRegisters)) builds.push_back(&avx2);
#endif
#if defined(__x86_64__) && !defined(WITHOUT_AVX512)
  if (supports(bit_AVX512F | bit_AVX512DQ, kAvx512Registers)) builds.push_back(&avx512);
#endif
  return builds;
}

}  // namespace aircomp
