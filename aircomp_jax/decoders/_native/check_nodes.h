// The alphabets of `_bp_groups.py`. A lane is a check, and an array of vectors runs over elements.
// A spectrum has as many real numbers as a message, and the first is the message's sum.

// `multiply_others` for a check of a known degree, whose factors then stay in registers.
template <int kDegree>
void multiply_held(Floats* spectra, int64_t size) {
  for (int64_t f = 1; f < size; f++) {
    Floats factors[kDegree], before[kDegree];
    UNROLL
    for (int j = 0; j < kDegree; j++) factors[j] = spectra[j * size + f];
    before[1] = factors[0];
    UNROLL
    for (int j = 2; j < kDegree; j++) before[j] = before[j - 1] * factors[j - 1];
    Floats after = factors[kDegree - 1];
    spectra[(kDegree - 1) * size + f] = before[kDegree - 1];
    UNROLL
    for (int j = kDegree - 2; j > 0; j--) spectra[j * size + f] = before[j] * after, after *= factors[j];
    spectra[f] = after;
  }
}

// Replaces each of a check's real `spectra` by the product of the others, one frequency at a time.
// Their first elements stay. `before` is working memory for a vector on each edge.
template <int... kAboveTwo>
INLINE void multiply_others(Floats* spectra, int64_t degree, int64_t size, Floats* before,
                            std::integer_sequence<int, kAboveTwo...>) {
  static constexpr void (*kByDegree[])(Floats*, int64_t) = {multiply_held<kAboveTwo + 2>...};
  if (degree >= 2 && degree < 2 + int64_t{sizeof...(kAboveTwo)}) return kByDegree[degree - 2](spectra, size);
  for (int64_t f = 1; f < size; f++) {
    Floats product = all(1), after = all(1);
    for (int64_t j = 0; j < degree; j++) before[j] = product, product *= spectra[j * size + f];
    for (int64_t j = degree - 1; j >= 0; j--) {
      const Floats own = spectra[j * size + f];
      spectra[j * size + f] = before[j] * after, after *= own;
    }
  }
}
constexpr auto kHeldDegrees = std::make_integer_sequence<int, 21>();  // From 2 to 22, the most in 802.11n.

template <int kUsers>
struct BitVectors {
  static constexpr int size = 1 << kUsers, capacity = size, sum_checks = size;
  static constexpr bool by_frequency = kUsers > 2;  // Whether `multiply_others` beats running products.
  const int on_q;
  explicit BitVectors(const Propagation& job) : on_q(job.quadrature) {}
  INLINE int quadrature() const { return kUsers % 2 ? 0 : on_q; }
  INLINE int levels() const { return sum_levels(kUsers, quadrature()); }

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
  INLINE int level_of(int element) const { return sum_level(element, quadrature()); }
  INLINE Ints sum_of(Ints decisions) const {
    Ints sum{};
    UNROLL
    for (int user = 0; user < kUsers; user++) sum += (decisions >> user & 1) * level_of(1 << user);
    return sum;
  }
};

// Z_q for an odd q. After the sum, a spectrum has the cosine and the sine of frequencies 1 to (q - 1) / 2.
struct Residues {
  static constexpr int capacity = 257, sum_checks = -1;
  static constexpr bool by_frequency = false;
  static constexpr int64_t kRows = 4;  // Of the transform, computed together.
  const int64_t size, half;
  Buffer<float>
      waves;  // [size, half, 2]: the cosine and the sine of frequency times element, the latter from 1.

  explicit Residues(const Propagation& job) : size(job.size), half(size / 2), waves(size * half * 2) {
    std::vector<float> circle;
    for (int64_t i = 0; i < size; i++) {
      const double angle = 2 * 3.14159265358979324 / size * i;
      circle.push_back(std::cos(angle)), circle.push_back(std::sin(angle));
    }
    for (int64_t i = 0; i < size * half; i++)
      std::copy_n(&circle[i / half * (i % half + 1) % size * 2], 2, &waves[2 * i]);
  }

  INLINE int64_t levels() const { return size; }

  // Calls store(f, Σ cos · even, Σ sin · odd) for f from 1 to `half`. A coefficient only permutes the rows.
  template <typename Store>
  INLINE void project(const Floats* parts, int coefficient, Store store) const {
    const int64_t q = size, count = half;
    for (int64_t first = 0, frequency = 0; first < count; first += kRows) {
      const float* rows[kRows];
      Floats cosines[kRows] = {}, sines[kRows] = {};
      UNROLL
      for (int64_t r = 0; r < kRows; r++) {
        frequency += coefficient, frequency -= frequency >= q ? q : 0;
        rows[r] = &waves[frequency * count * 2];
      }
      for (int64_t i = 0; i < 2 * count; i += 2) UNROLL
      for (int64_t r = 0; r < kRows; r++)
        cosines[r] += parts[i] * rows[r][i], sines[r] += parts[i + 1] * rows[r][i + 1];
      UNROLL
      for (int64_t r = 0; r < kRows; r++)
        if (first + r < count) store(first + r + 1, cosines[r], sines[r]);
    }
  }

  INLINE void transform(Floats* x, int coefficient) const {
    Floats parts[capacity], sum = x[0];  // The even and the odd part, in turn.
    for (int64_t i = 0; i < half; i++) {
      sum += parts[2 * i] = x[i + 1] + x[size - 1 - i];
      parts[2 * i + 1] = x[i + 1] - x[size - 1 - i];
    }
    project(parts, coefficient,
            [&](int64_t f, Floats cosine, Floats sine) { x[f] = x[0] + cosine, x[half + f] = sine; });
    x[0] = sum;
  }

  INLINE void transform_back(Floats* x, int coefficient) const {
    Floats parts[capacity], sum = x[0];
    for (int64_t f = 0; f < half; f++)
      sum += parts[2 * f] = 2 * x[1 + f], parts[2 * f + 1] = 2 * x[1 + half + f];
    project(parts, coefficient, [&](int64_t i, Floats cosine, Floats sine) {
      x[i] = 1 + cosine - sine, x[size - i] = 1 + cosine + sine;
    });
    x[0] = sum;
  }

  INLINE void set_to_unit(Floats* spectrum) const {
    for (int64_t f = 1; f <= half; f++) spectrum[f] = all(1), spectrum[half + f] = all(0);
  }
  INLINE void multiply(Floats* product, const Floats* a, const Floats* b) const {
    for (int64_t f = 1; f <= half; f++) {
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
    const int modulus = size;
    const Ints sum = syndrome + decisions * coefficient;  // Below 2^17, where floats divide exactly enough.
    const Floats quotient = (__builtin_convertvector(sum, Floats) + 0.5f) * (1.f / size);
    return sum - __builtin_convertvector(quotient, Ints) * modulus;
  }
  static INLINE int level_of(int element) { return element; }
  static INLINE Ints sum_of(Ints decisions) { return decisions; }
};
