// The alphabets of `_bp_groups.py`. A lane is a check, and an array of vectors runs over elements.
// A spectrum has as many real numbers as a message, and the first is the message's sum.

template <int kUsers>
struct BitVectors {
  static constexpr int size = 1 << kUsers, capacity = size, sum_checks = size;
  explicit BitVectors(const Propagation&) {}

  // Walsh and Hadamard's, which is its own inverse.
  static INLINE void transform(Floats* x, int /*coefficient*/) {
    UNROLL
    for (int half = 1; half < size; half *= 2) UNROLL
    for (int i = 0; i < size; i++)
      if (!(i & half)) {
        const Floats a = x[i], b = x[i + half];
        x[i] = a + b, x[i + half] = a - b;
      }
  }
  static INLINE void transform_back(Floats* x, int coefficient) { transform(x, coefficient); }
  static INLINE void set_to_unit(Floats* spectrum) {
    UNROLL
    for (int f = 1; f < size; f++) spectrum[f] = all(1);
  }
  static INLINE void multiply(Floats* product, const Floats* a, const Floats* b) {
    UNROLL
    for (int f = 1; f < size; f++) product[f] = a[f] * b[f];
  }

  // A bit for each device, and above them one for the parity of their sum.
  static INLINE Ints decide(Floats* beliefs) {
    transform(beliefs, 1);
    Ints bits = (beliefs[size - 1] < 0) & size;
    UNROLL
    for (int user = 0; user < kUsers; user++) bits |= (beliefs[1 << user] < 0) & (1 << user);
    return bits;
  }
  static INLINE Ints add(Ints syndrome, Ints decisions, int /*coefficient*/) { return syndrome ^ decisions; }
  static INLINE int level_of(int element) { return __builtin_popcount(element); }
  static INLINE Ints sum_of(Ints decisions) {
    Ints sum{};
    UNROLL
    for (int user = 0; user < kUsers; user++) sum += decisions >> user & 1;
    return sum;
  }
};

// Z_q for an odd q. After the sum, a spectrum has the cosine and the sine of frequencies 1 to (q - 1) / 2.
struct Residues {
  static constexpr int capacity = 257, sum_checks = -1;
  const int size, half;
  Buffer<float> cosines, sines;  // [half, half], of frequency times element, both from 1.

  explicit Residues(const Propagation& job)
      : size(job.size), half(size / 2), cosines(half * half), sines(half * half) {
    for (int i = 0; i < half * half; i++) {
      const double angle = 2 * 3.14159265358979324 / size * ((i / half + 1) * (i % half + 1) % size);
      cosines[i] = std::cos(angle), sines[i] = std::sin(angle);
    }
  }

  // Row f of both matrices, times the even and the odd part of a sequence.
  INLINE void project(int f, const Floats* even, const Floats* odd, Floats& cosine, Floats& sine) const {
    const float *c = &cosines[f * half], *s = &sines[f * half];
    cosine = even[0] * c[0], sine = odd[0] * s[0];
    for (int i = 1; i < half; i++) cosine += even[i] * c[i], sine += odd[i] * s[i];
  }

  // Multiplying the elements by a coefficient only permutes the frequencies.
  INLINE void transform(Floats* x, int coefficient) const {
    Floats even[capacity / 2], odd[capacity / 2];
    const Floats zero = x[0];
    for (int i = 0; i < half; i++) {
      even[i] = x[i + 1] + x[size - 1 - i], odd[i] = x[i + 1] - x[size - 1 - i];
      x[0] += even[i];
    }
    for (int f = 0, turned = 0; f < half; f++) {
      turned += coefficient - (turned + coefficient >= size ? size : 0);
      Floats cosine, sine;
      project(row_of(turned), even, odd, cosine, sine);
      x[1 + f] = zero + cosine, x[1 + half + f] = turned > half ? -sine : sine;
    }
  }

  INLINE void transform_back(Floats* x, int coefficient) const {
    Floats even[capacity / 2], odd[capacity / 2];
    for (int f = 0; f < half; f++) {
      even[f] = 2 * x[1 + f], odd[f] = 2 * x[1 + half + f];
      x[0] += even[f];
    }
    for (int i = 0, turned = 0; i < half; i++) {
      turned += coefficient - (turned + coefficient >= size ? size : 0);
      Floats cosine, sine;
      project(row_of(turned), even, odd, cosine, sine);
      sine = turned > half ? -sine : sine;
      x[i + 1] = 1 + cosine - sine, x[size - 1 - i] = 1 + cosine + sine;
    }
  }

  INLINE int row_of(int frequency) const { return std::max(std::min(frequency, size - frequency) - 1, 0); }

  INLINE void set_to_unit(Floats* spectrum) const {
    for (int f = 1; f <= half; f++) spectrum[f] = all(1), spectrum[half + f] = all(0);
  }
  INLINE void multiply(Floats* product, const Floats* a, const Floats* b) const {
    for (int f = 1; f <= half; f++) {
      const Floats real = a[f] * b[f] - a[half + f] * b[half + f];
      product[half + f] = a[f] * b[half + f] + a[half + f] * b[f], product[f] = real;
    }
  }

  INLINE Ints decide(const Floats* beliefs) const {
    Floats best = beliefs[0];
    Ints element{};
    for (int q = 1; q < size; q++) element = beliefs[q] > best ? q : element, best = larger(beliefs[q], best);
    return element;
  }
  INLINE Ints add(Ints syndrome, Ints decisions, int coefficient) const {
    const Ints sum = syndrome + decisions * coefficient;  // Below 2^17, where floats divide exactly enough.
    const Floats quotient = (__builtin_convertvector(sum, Floats) + 0.5f) * (1.f / size);
    return sum - __builtin_convertvector(quotient, Ints) * size;
  }
  static INLINE int level_of(int element) { return element; }
  static INLINE Ints sum_of(Ints decisions) { return decisions; }
};
