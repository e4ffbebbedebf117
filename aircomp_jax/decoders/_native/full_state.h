// `_full_state.py`, one block at a time, with neighbouring families in the lanes.
//
// The outputs are linear in the state, so a vector's are those of its first lane XOR a fixed pattern.

template <int kUsers>
class FullSearch : Trellis {
  static constexpr int kDigits = 1 << kUsers;

 public:
  explicit FullSearch(const Search& job)
      : Trellis(job),
        states_(int64_t{families_} * kDigits),
        outputs_(families_),
        history_((job.steps + 1) * states_),
        probabilities_(job.soft ? 2 * states_ : 0) {
    for (int family = 0; family < families_; family++) outputs_[family] = outputs(family);
    std::fill_n(history_.data(), states_, job.unreached);
    history_[0] = 0;
  }

  void decode(int64_t block) {
    begin(block);
    const int ends = job_.k < job_.steps ? 1 : states_;
    const float* last = &history_[job_.steps * states_];
    if (job_.soft) {
      advance<true>();
      std::fill_n(probabilities_.data(), states_, 0.f);
      weigh_ends(last, ends, block, probabilities_.data());
      smooth();
    } else {
      advance<false>();
      trace_back(best_end(last, ends, block));
    }
  }

 private:
  // gains[o]: a step's branch log-likelihoods in the vectors whose first lane has the outputs o.
  INLINE void tabulate(int64_t step, Ints pattern, Floats* gains) const {
    Floats streams[2][kDigits];
    UNROLL for (int stream = 0; stream < 2; stream++) {
      Floats* own = streams[stream];
      UNROLL for (int digit = 0; digit < kDigits; digit++) own[digit] = all(likelihood(step, stream, digit));
      UNROLL for (int bit = 1; bit < kDigits; bit *= 2) {
        const Ints flipped = (pattern & bit << stream * kUsers) != 0;
        UNROLL for (int digit = 0; digit < kDigits; digit++) if (!(digit & bit)) {
          const Floats zero = own[digit], one = own[digit + bit];
          own[digit] = flipped ? one : zero, own[digit + bit] = flipped ? zero : one;
        }
      }
    }
    UNROLL for (int o = 0; o < kDigits * kDigits; o++) gains[o] = streams[0][o % kDigits] + streams[1][o / kDigits];
  }

  // Both generators tap both ends of the register, so the digits that leave and enter flip both streams.
  static constexpr int flip(int digit) { return digit * (kDigits + 1); }

  template <bool kSoft>
  void advance() {
    const Ints pattern = at(outputs_.data());
    const int64_t families = families_, steps = job_.steps;
    const int32_t* const outputs = outputs_.data();
    float* before = history_.data();
    for (int64_t step = 0; step < steps; step++, before += families * kDigits) {
      Floats gains[kDigits * kDigits];
      tabulate(step, pattern, gains);
      for (int64_t family = 0; family < families; family += kLanes) {
        Floats parents[kDigits], own[kDigits], children[kDigits], paths[kDigits];
        UNROLL for (int d = 0; d < kDigits; d++) parents[d] = at(before + d * families + family), own[d] = gains[outputs[family] ^ flip(d)];
        UNROLL for (int input = 0; input < kDigits; input++) {
          UNROLL for (int oldest = 0; oldest < kDigits; oldest++) paths[oldest] = parents[oldest] + own[oldest ^ input];
          children[input] = merged<kSoft>(paths, kDigits);
        }
        interleave<kDigits>(children);
        UNROLL for (int d = 0; d < kDigits; d++) at(before + (families + family) * kDigits + d * kLanes) = children[d];
      }
    }
  }

  // Finding a choice again costs less than storing them all.
  void trace_back(int state) {
    for (int64_t step = job_.steps - 1; step >= 0; step--) {
      const int family = state >> kUsers, input = state & (kDigits - 1), own = outputs_[family];
      float metrics[kDigits];
      int differences[kDigits];
      UNROLL for (int oldest = 0; oldest < kDigits; oldest++) {
        metrics[oldest] = history_[step * states_ + oldest * families_ + family] + gain(step, own ^ flip(oldest), input);
        differences[oldest] = last_difference(own ^ flip(oldest), input, oldest);
      }
      const int oldest = choose(metrics, differences, kDigits, margins_[step]);
      if (step < job_.k) sums_[step] = source_sum(own ^ flip(oldest), input);
      state = oldest * families_ + family;
    }
  }

  // Hands each state's probability back to its parents, in the shares that they gave it.
  void smooth() {
    const Ints pattern = at(outputs_.data());
    float *later = probabilities_.data(), *earlier = later + states_;
    for (int64_t step = job_.steps - 1; step >= 0; step--, std::swap(later, earlier)) {
      Floats gains[kDigits * kDigits], by_source[kDigits] = {};
      tabulate(step, pattern, gains);
      float* const before = &history_[step * states_];
      for (int family = 0; family < families_; family += kLanes) {
        Floats weights[kDigits], children[kDigits];
        UNROLL for (int d = 0; d < kDigits; d++) {
          weights[d] = at(later + family * kDigits + d * kLanes);
          children[d] = at(before + states_ + family * kDigits + d * kLanes);
        }
        deinterleave<kDigits>(weights), deinterleave<kDigits>(children);
        for (int oldest = 0; oldest < kDigits; oldest++) {
          const int own = outputs_[family] ^ flip(oldest);
          Floats sum{};
          UNROLL for (int input = 0; input < kDigits; input++) {
            const Floats path = at(before + oldest * families_ + family) + gains[own ^ flip(input)];
            const Floats share = weights[input] * exponential(path - children[input]);
            sum += share, by_source[job_.systematic ? (own ^ input) & (kDigits - 1) : input] += share;
          }
          at(earlier + oldest * families_ + family) = sum;
        }
      }
      if (step >= job_.k) continue;
      float levels[kUsers + 1] = {};
      UNROLL for (int digit = 0; digit < kDigits; digit++)
        for (int lane = 0; lane < kLanes; lane++) levels[source_sum(outputs_[lane], digit)] += by_source[digit][lane];
      for (int level = 0; level <= kUsers; level++) posterior_[level * job_.k + step] = levels[level];
    }
  }

  const int64_t states_;
  Buffer<int32_t> outputs_;  // Of each family's first member.
  Buffer<float> history_;    // [steps + 1, states]
  Buffer<float> probabilities_;
};
