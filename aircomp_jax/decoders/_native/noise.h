// `complex_normal` of `channel/noise.py`, from the same random words.

// Replaces each counter by its word of Threefry-2x32; see `_threefry.py`. Several vectors hide the latency.
template <int kVectors>
INLINE void threefry(const uint32_t* key, Words* words) {
  constexpr int kRotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
  const uint32_t keys[3] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA};
  Words left[kVectors], right[kVectors];
  UNROLL
  for (int v = 0; v < kVectors; v++) left[v] = keys[0] + Words{}, right[v] = words[v] + keys[1];
  UNROLL
  for (uint32_t round = 0; round < 20; round++) {
    const uint32_t by = kRotations[round / 4 % 2][round % 4], group = round / 4 + 1;
    UNROLL
    for (int v = 0; v < kVectors; v++) {
      left[v] += right[v], right[v] = left[v] ^ (right[v] << by | right[v] >> (32 - by));
      if (round % 4 == 3) left[v] += keys[group % 3], right[v] += keys[(group + 1) % 3] + group;
    }
  }
  UNROLL
  for (int v = 0; v < kVectors; v++) words[v] = left[v] ^ right[v];
}

// Of a finite x from 0 on, by Newton's method for its reciprocal. Portable vectors have no square root.
INLINE Floats square_root(Floats x) {
  Floats reciprocal = (Floats)(0x5f375a86 - ((Ints)x >> 1));
  UNROLL
  for (int step = 0; step < 3; step++) reciprocal *= 1.5f - 0.5f * (x * reciprocal) * reciprocal;
  return x * reciprocal;
}

// Box and Muller's method: one word gives the radius, and the other the angle.
INLINE Complexes normal_of(Words radial, Words angular, float amplitude) {
  const Floats uniform = (__builtin_convertvector(radial, Floats) + 0.5f) * 0x1p-32f;
  const Floats radius = square_root(magnitude(logarithm(uniform))) * amplitude;
  const Floats quarter = __builtin_convertvector((Ints)angular, Floats) * (3.14159265f * 0x1p-33f);
  const Floats square = quarter * quarter;
  Floats cosine = all(1), sine = all(1);
  UNROLL
  for (int n = 8; n; n -= 2)
    cosine = 1 - cosine * square * (1.f / (n * (n - 1))), sine = 1 - sine * square * (1.f / (n * (n + 1)));
  const Complexes turn{cosine, sine * quarter}, half = times(turn, turn), whole = times(half, half);
  return {whole.real * radius, whole.imaginary * radius};
}

// Values `first` to `first + kVectors * kLanes - 1` of an array of `count`, times `amplitude`.
template <int kVectors>
INLINE void complex_normal(const uint32_t* key, uint32_t first, uint32_t count, float amplitude,
                           Complexes* values) {
  Words words[2 * kVectors];
  UNROLL
  for (int v = 0; v < kVectors; v++)
    words[v] = (Words)lane_numbers() + (first + v * kLanes), words[kVectors + v] = words[v] + count;
  threefry<2 * kVectors>(key, words);
  UNROLL
  for (int v = 0; v < kVectors; v++) values[v] = normal_of(words[v], words[kVectors + v], amplitude);
}
