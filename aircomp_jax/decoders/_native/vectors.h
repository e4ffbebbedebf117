// Portable vectors, in the notation that GCC and Clang share. Every operation rounds as IEEE 754 says.

#define INLINE inline __attribute__((always_inline))
#ifdef KEEP_LOOPS  // With sanitizers, unrolled code takes many minutes to compile.
#define UNROLL_BY(count)
#else
#define UNROLL_BY(count) PRAGMA(GCC unroll count)
#endif
#define UNROLL UNROLL_BY(64)

constexpr int kLanes = LANES;
typedef float Floats __attribute__((vector_size(4 * kLanes), aligned(4)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes), aligned(4)));
typedef uint32_t Words __attribute__((vector_size(4 * kLanes), aligned(4)));

// The vector that begins at any element. Through a reference, Clang would take it to be aligned.
INLINE Floats* at(float* first) { return reinterpret_cast<Floats*>(first); }
INLINE const Floats* at(const float* first) { return reinterpret_cast<const Floats*>(first); }
INLINE Ints* at(int32_t* first) { return reinterpret_cast<Ints*>(first); }
INLINE Floats all(float value) { return value - Floats{}; }
// The second of them if either is not a number.
INLINE Floats larger(Floats a, Floats b) { return a > b ? a : b; }
INLINE Floats magnitude(Floats a) { return (Floats)((Ints)a & 0x7fffffff); }
constexpr int64_t whole_vectors(int64_t count) { return (count + kLanes - 1) / kLanes * kLanes; }

INLINE Ints lane_numbers() {
  Ints numbers{};
  UNROLL
  for (int lane = 0; lane < kLanes; lane++) numbers[lane] = lane;
  return numbers;
}

INLINE int total(Ints values) {
  int sum = 0;
  UNROLL
  for (int lane = 0; lane < kLanes; lane++) sum += values[lane];
  return sum;
}

// Lane i of the result is lane `kStride * i + kFirst` of a and then b; or, with kStride 0, they alternate.
template <int kStride, int kFirst, int... i>
INLINE Floats shuffled(Floats a, Floats b, std::integer_sequence<int, i...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (kFirst + (kStride ? kStride * i : i / 2 + i % 2 * kLanes))...);
#else
  return __builtin_shuffle(a, b, Ints{(kFirst + (kStride ? kStride * i : i / 2 + i % 2 * kLanes))...});
#endif
}

// Transposes kRows vectors: element `kRows * i + r` of the result is lane i of row r.
template <int kRows>
INLINE void interleave(Floats* rows) {
  constexpr auto lanes = std::make_integer_sequence<int, kLanes>();
  UNROLL
  for (int round = 1; round < kRows; round *= 2) {
    Floats mixed[kRows];
    UNROLL
    for (int r = 0; r < kRows / 2; r++) {
      mixed[2 * r] = shuffled<0, 0>(rows[r], rows[r + kRows / 2], lanes);
      mixed[2 * r + 1] = shuffled<0, kLanes / 2>(rows[r], rows[r + kRows / 2], lanes);
    }
    UNROLL
    for (int r = 0; r < kRows; r++) rows[r] = mixed[r];
  }
}

template <int kRows>
INLINE void deinterleave(Floats* rows) {
  constexpr auto lanes = std::make_integer_sequence<int, kLanes>();
  UNROLL
  for (int round = 1; round < kRows; round *= 2) {
    Floats sorted[kRows];
    UNROLL
    for (int r = 0; r < kRows / 2; r++) {
      sorted[r] = shuffled<2, 0>(rows[2 * r], rows[2 * r + 1], lanes);
      sorted[r + kRows / 2] = shuffled<2, 1>(rows[2 * r], rows[2 * r + 1], lanes);
    }
    UNROLL
    for (int r = 0; r < kRows; r++) rows[r] = sorted[r];
  }
}

// e^x for x up to 0, to 3 parts in 10^7. It is 0 below -87, and for what is not a number.
INLINE Floats exponential(Floats x) {
  constexpr float kRounder = 0x1.8p23f;  // Adding it leaves the nearest whole number in the lowest bits.
  const Floats shifted = x * 1.44269504f + kRounder, octaves = shifted - kRounder;
  const Floats r = x - octaves * 0.693359375f + octaves * 2.12194440e-4f, r2 = r * r;
  const Floats series =
      (1 + r) + r2 * ((0.5f + r * (1.f / 6)) + r2 * ((1.f / 24 + r * (1.f / 120)) + r2 * (1.f / 720)));
  const Ints scale = (((Ints)shifted + 127) & (x > -87.f) & 0xff) << 23;
  return (Floats)((Ints)(series * (Floats)scale) & (x > -87.f));
}

// ln x for a positive, normal x, as 2 artanh((m - 1) / (m + 1)) of its mantissa m.
INLINE Floats logarithm(Floats x) {
  constexpr int32_t kRootHalf = 0x3f3504f3;
  const Ints above = ((Ints)x & 0x7fffffff) - kRootHalf;
  const Floats m = (Floats)((above & 0x7fffff) + kRootHalf), s = (m - 1) / (m + 1), s2 = s * s;
  const Floats series = s * (2 + s2 * (2.f / 3 + s2 * (2.f / 5 + s2 * (2.f / 7))));
  return __builtin_convertvector(above >> 23, Floats) * 0.69314718f + series;
}

// A complex number in each lane.
struct Complexes {
  Floats real, imaginary;
};

INLINE Complexes plus(Complexes a, Complexes b) { return {a.real + b.real, a.imaginary + b.imaginary}; }
INLINE Complexes minus(Complexes a, Complexes b) { return {a.real - b.real, a.imaginary - b.imaginary}; }
INLINE Complexes times(Complexes a, Complexes b) {
  return {a.real * b.real - a.imaginary * b.imaginary, a.real * b.imaginary + a.imaginary * b.real};
}

// Working memory, aligned to a cache line. A kernel writes each part before it reads it.
template <typename T>
class Buffer {
 public:
  explicit Buffer(int64_t count)
      : bytes_(new char[count * sizeof(T) + 64]),
        data_(reinterpret_cast<T*>(bytes_.get() + -reinterpret_cast<uintptr_t>(bytes_.get()) % 64)) {}
  T* data() const { return data_; }
  T& operator[](int64_t index) const { return data_[index]; }

 private:
  std::unique_ptr<char[]> bytes_;
  T* const data_;
};

template <typename Decoder, typename Job>
void decode_blocks(const Job& job, Blocks& blocks) {
  int64_t block;
  if (!blocks.take(block)) return;
  Decoder decoder(job);
  do decoder.decode(block);
  while (blocks.take(block));
}
