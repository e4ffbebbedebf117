// `_full_state.py`, one block at a time, with neighbouring families in the lanes.
//
// The outputs are linear in the state, so a vector's are those of its first lane XOR a fixed pattern.

template <int kUsers>
class FullSearch : Trellis {
  static constexpr int kCombinations = 1 << kUsers;

 public:
  explicit FullSearch(const Search& job)
      : Trellis(job),
        states_(int64_t{families_} * kCombinations),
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
    Floats streams[2][kCombinations];
    UNROLL
    for (int stream = 0; stream < 2; stream++) {
      Floats* own = streams[stream];
      UNROLL
      for (int combination = 0; combination < kCombinations; combination++)
        own[combination] = all(likelihood(step, stream, combination));
      UNROLL
      for (int bit = 1; bit < kCombinations; bit *= 2) {
        const Ints flipped = (pattern & bit << stream * kUsers) != 0;
        UNROLL
        for (int combination = 0; combination < kCombinations; combination++)
          if (!(combination & bit)) {
            const Floats zero = own[combination], one = own[combination + bit];
            own[combination] = flipped ? one : zero, own[combination + bit] = flipped ? zero : one;
          }
      }
    }
    UNROLL
    for (int o = 0; o < kCombinations * kCombinations; o++)
      gains[o] = streams[0][o % kCombinations] + streams[1][o / kCombinations];
  }

  // Both generators tap both ends of the register, so the combinations that leave and enter flip both
  // streams.
  static constexpr int flip(int combination) { return combination * (kCombinations + 1); }

  template <bool kSoft>
  void advance() {
    const Ints pattern = *at(outputs_.data());
    const int64_t families = families_, steps = job_.steps;
    const int32_t* const outputs = outputs_.data();
    float* before = history_.data();
    for (int64_t step = 0; step < steps; step++, before += families * kCombinations) {
      Floats gains[kCombinations * kCombinations];
      tabulate(step, pattern, gains);
      for (int64_t family = 0; family < families; family += kLanes) {
        Floats parents[kCombinations], own[kCombinations], children[kCombinations], paths[kCombinations];
        UNROLL
        for (int d = 0; d < kCombinations; d++)
          parents[d] = *at(before + d * families + family), own[d] = gains[outputs[family] ^ flip(d)];
        UNROLL
        for (int input = 0; input < kCombinations; input++) {
          UNROLL
          for (int oldest = 0; oldest < kCombinations; oldest++)
            paths[oldest] = parents[oldest] + own[oldest ^ input];
          children[input] = merged<kSoft>(paths, kCombinations);
        }
        interleave<kCombinations>(children);
        UNROLL
        for (int d = 0; d < kCombinations; d++)
          *at(before + (families + family) * kCombinations + d * kLanes) = children[d];
      }
    }
  }

  // Finding a choice again costs less than storing them all.
  void trace_back(int state) {
    for (int64_t step = job_.steps - 1; step >= 0; step--) {
      const int family = state >> kUsers, input = state & (kCombinations - 1), own = outputs_[family];
      float metrics[kCombinations];
      int differences[kCombinations];
      UNROLL
      for (int oldest = 0; oldest < kCombinations; oldest++) {
        metrics[oldest] =
            history_[step * states_ + oldest * families_ + family] + gain(step, own ^ flip(oldest), input);
        differences[oldest] = last_difference(own ^ flip(oldest), input, oldest);
      }
      const int oldest = choose(metrics, differences, kCombinations, margins_[step]);
      if (step < job_.k) sums_[step] = source_sum(own ^ flip(oldest), input);
      state = oldest * families_ + family;
    }
  }

  // Hands each state's probability back to its parents, in the shares that they gave it.
  void smooth() {
    const Ints pattern = *at(outputs_.data());
    float *later = probabilities_.data(), *earlier = later + states_;
    for (int64_t step = job_.steps - 1; step >= 0; step--, std::swap(later, earlier)) {
      Floats gains[kCombinations * kCombinations], by_source[kCombinations] = {};
      tabulate(step, pattern, gains);
      float* const before = &history_[step * states_];
      for (int family = 0; family < families_; family += kLanes) {
        Floats weights[kCombinations], children[kCombinations];
        UNROLL
        for (int d = 0; d < kCombinations; d++) {
          weights[d] = *at(later + family * kCombinations + d * kLanes);
          children[d] = *at(before + states_ + family * kCombinations + d * kLanes);
        }
        deinterleave<kCombinations>(weights), deinterleave<kCombinations>(children);
        for (int oldest = 0; oldest < kCombinations; oldest++) {
          const int own = outputs_[family] ^ flip(oldest);
          Floats sum{};
          UNROLL
          for (int input = 0; input < kCombinations; input++) {
            const Floats path = *at(before + oldest * families_ + family) + gains[own ^ flip(input)];
            const Floats share = weights[input] * exponential(path - children[input]);
            sum += share, by_source[job_.systematic ? (own ^ input) & (kCombinations - 1) : input] += share;
          }
          *at(earlier + oldest * families_ + family) = sum;
        }
      }
      if (step >= job_.k) continue;
      float levels[kCombinations] = {};
      UNROLL
      for (int combination = 0; combination < kCombinations; combination++)
        for (int lane = 0; lane < kLanes; lane++)
          levels[source_sum(outputs_[lane], combination)] += by_source[combination][lane];
      for (int level = 0; level < job_.levels(); level++) posterior_[level * job_.k + step] = levels[level];
    }
  }

  const int64_t states_;
  Buffer<int32_t> outputs_;  // Of each family's first member.
  Buffer<float> history_;    // [steps + 1, states]
  Buffer<float> probabilities_;
};
