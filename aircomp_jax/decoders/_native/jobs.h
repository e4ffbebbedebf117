// What the kernels take and give: plain arrays, with no word of XLA. A decoder's have a leading axis of
// blocks.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <new>
#include <utility>
#include <vector>

namespace aircomp {

// The blocks of a call. Every thread takes the next one, so none waits for a slow block.
class Blocks {
 public:
  explicit Blocks(int64_t count) : count_(count) {}
  bool take(int64_t& block) { return (block = next_++) < count_; }

 private:
  const int64_t count_;
  std::atomic<int64_t> next_{0};
};

// The level of a combination's sum. With QPSK its last `quadrature` bits have a sum of their own; see
// `decision.py`.
constexpr int sum_level(int combination, int quadrature) {
  return __builtin_popcount(combination) + quadrature * __builtin_popcount(combination >> quadrature);
}
constexpr int64_t sum_levels(int64_t users, int64_t quadrature) {
  return users + quadrature * quadrature + 1;
}

// Belief propagation over the bits of `users` devices, or over Z_size if `users` is 0. See `_bp.py`.
struct Propagation {
  int64_t users, quadrature, size, n, k, layers, degree, checks;
  int64_t lifting;  // If not 0, each layer's edge runs round one circulant of this side.
  int64_t iterations, patience;
  bool flooding, stop_early;
  float log_likelihood_floor, message_floor, belief_floor;
  const float* log_likelihoods;  // [size, n]
  const int32_t* variables;      // For all blocks: [layers, degree, checks], padded with -1.
  const int32_t* coefficients;   // For all blocks: [layers, degree].
  const int32_t* positions;      // For all blocks: [k], those of the source.
  float* posterior;              // [levels, k]
  int32_t* found;                // [k]
  bool* solved;
  int32_t *failed_sum_checks, *iterations_run;

  int64_t levels() const { return users ? sum_levels(users, quadrature) : size; }
  const char* fault() const;
};

// Each stream's own belief propagation, around a detector. See `_iterative.py`.
struct Turbo {
  Propagation code;  // Of one user, in layers. Only its tables and settings are read.
  int64_t streams;
  float max_llr;
  const bool* wanted;
  float *llrs, *extrinsic;  // [streams, n]
  bool* solved;             // [streams]
  int32_t* failed_checks;   // [streams]
  int32_t* passes_run;

  const char* fault() const;
};

// With soft cancellation and LMMSE.
struct Cancellation : Turbo {
  int64_t observations;
  float feedback, min_gap;
  const float* received;  // [observations, n]
  const float* gains;     // [streams, observations, n]

  const char* fault() const;
};

// With approximate message passing. Stream s belongs to device s mod users. See `_amp.py`.
struct Amp : Turbo {
  int64_t users, antennas, rows, columns;
  float damping, caution;
  const float* received;  // Complex [antennas, rows, columns]
  const float* channels;  // Complex [users, antennas, columns]
  const float* turns;     // Complex [streams, rows, columns]
  const int32_t* places;  // For all blocks: [n]

  const char* fault() const;
};

// A search of the joint trellis: Viterbi's, or BCJR's if it is `soft`. See `_trellis.py`.
struct Search {
  int64_t users, quadrature, memory, first_taps, second_taps, steps, k;
  int64_t keep;  // 0 keeps every state.
  bool systematic, soft;
  float unreached;
  const float* likelihoods;  // [2^users, 2 steps]: streams A and B in turn.
  int32_t* sums;             // [k], unless soft.
  float* margins;            // [calls], unless soft.
  float* posterior;          // [levels, k], if soft.
  float* score;

  int64_t levels() const { return sum_levels(users, quadrature); }
  int64_t calls() const { return (keep ? 2 : 1) * steps + 1; }
  const char* fault() const;
};

// From the devices' grids to the server's noisy samples. Its blocks are the antennas. See `Air.window`.
// A complex number is two floats, the real part first.
struct Capture {
  int64_t users, antennas, symbols, data_columns, pilot_columns, fft_size, prefix, slots, slot, taps, window;
  int64_t precursor;  // Taps before that of delay zero.
  int64_t start;      // The frame's first sample in the window.
  float noise_amplitude;
  uint32_t noise_key[2];
  const float* data;       // Complex [users, symbols, data_columns]
  const float* pilots;     // Complex [users, symbols, pilot_columns]
  const int32_t* bins;     // The FFT bin of each column of the data, and then of the pilots.
  const float* preamble;   // Complex [slot]. The symbols follow all slots.
  const float* factors;    // Complex [users, slots]: of the preamble that each device sends in each slot.
  const bool* active;      // [users]
  const float* responses;  // Complex [users, antennas, taps]
  const float* cfo;        // [users], in cycles a sample.
  float* samples;          // Complex [antennas, window]

  int64_t frame() const { return slots * slot + symbols * (fft_size + prefix); }
  const char* fault() const {
    const auto within = [](int64_t value, int64_t low, int64_t high) {
      return low <= value && value <= high;
    };
    if (!within(fft_size, 16, 1 << 16) || (fft_size & (fft_size - 1)) || !within(prefix, 0, fft_size))
      return "The FFT's size must be a power of two from 16 to 2^16, and no shorter than the prefix.";
    if (!within(data_columns, 0, fft_size) || !within(pilot_columns, 0, fft_size - data_columns))
      return "The grid has more columns than the FFT has bins.";
    for (int64_t column = 0; column < data_columns + pilot_columns; column++)
      if (!within(bins[column], 0, fft_size - 1)) return "A column lies outside the FFT.";
    if (!within(taps, 1, 1 << 16) || !within(precursor, 0, taps - 1))
      return "A filter has 1 to 2^16 taps, and one of them has delay zero.";
    if (!within(users, 1, 1 << 20) || !within(slots, 0, 1 << 20) || !within(slot, 0, 1 << 20) ||
        !within(symbols, 0, 1 << 30) || !within(antennas, 1, 1 << 20) ||
        !within(window, 1, (1 << 30) / antennas))
      return "The frame is empty or too large.";
    if (frame() > window || !within(start, 0, window - frame())) return "The frame lies outside the window.";
    return nullptr;
  }
};

// One build of the kernels. They assume that the job has no `fault`, and throw only `std::bad_alloc`.
struct Kernels {
  const char* name;
  void (*propagate)(const Propagation&, Blocks&);
  void (*cancel)(const Cancellation&, Blocks&);
  void (*amp)(const Amp&, Blocks&);
  void (*search)(const Search&, Blocks&);
  void (*capture)(const Capture&, Blocks&);
};

extern const Kernels baseline;
#if defined(__x86_64__)
extern const Kernels avx2, avx512;
#endif

// The builds that this processor can run, the slowest first.
std::vector<const Kernels*> runnable_kernels();

}  // namespace aircomp
