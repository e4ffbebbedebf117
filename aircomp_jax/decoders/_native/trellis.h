// What both searches share; `_trellis.py` explains combinations, states and families.

class Trellis {
 protected:
  explicit Trellis(const Search& job)
      : job_(job), users_(job.users), combinations_(1 << users_), families_(1 << users_ * (job.memory - 1)) {}

  // The combination of a stream with these taps, on the branch that leaves `state` with input 0.
  INLINE int output(int64_t taps, int state) const {
    int combination = 0;
    for (int tap = job_.memory - 1; tap >= 0; tap--, state >>= users_)
      combination ^= state & -int(taps >> tap & 1);
    return combination & (combinations_ - 1);
  }
  // Those of both streams, the first in the low bits.
  INLINE int outputs(int state) const {
    return output(job_.first_taps, state) | output(job_.second_taps, state) << users_;
  }
  INLINE float likelihood(int64_t step, int stream, int combination) const {
    return likelihoods_[combination * 2 * job_.steps + 2 * step + stream];
  }
  INLINE float gain(int64_t step, int outputs, int input) const {
    return likelihood(step, 0, (outputs & (combinations_ - 1)) ^ input) +
           likelihood(step, 1, outputs >> users_ ^ input);
  }
  INLINE int source_sum(int outputs, int input) const {
    return ones(job_.systematic ? outputs ^ input : input);
  }
  // A rival matters only if this differs from the winner's: a sum of source bits at their last difference.
  INLINE int last_difference(int outputs, int input, int oldest) const {
    return job_.systematic ? source_sum(outputs, input) : ones(oldest);
  }
  INLINE int ones(int combination) const {
    return sum_level(combination & (combinations_ - 1), job_.quadrature);
  }

  void begin(int64_t block) {
    likelihoods_ = job_.likelihoods + block * combinations_ * 2 * job_.steps;
    if (job_.soft) {
      posterior_ = job_.posterior + block * job_.levels() * job_.k;
      std::fill_n(posterior_, job_.levels() * job_.k, 0.f);
    } else {
      sums_ = job_.sums + block * job_.k, margins_ = job_.margins + block * job_.calls();
    }
  }

  // The best of the `count` nodes at which a codeword may end. It notes the score and the last margin.
  int best_end(const float* metrics, int count, int64_t block) const {
    int best = 0;
    float second = job_.unreached;
    for (int node = 1; node < count; node++) {
      second = std::max(second, std::min(metrics[node], metrics[best]));
      best = metrics[node] > metrics[best] ? node : best;
    }
    job_.score[block] = metrics[best];
    margins_[job_.steps] = metrics[best] - second;
    return best;
  }

  // Their probabilities instead, and as the score the logarithm of the total.
  void weigh_ends(const float* metrics, int count, int64_t block, float* probabilities) const {
    const float best = *std::max_element(metrics, metrics + count);
    float sum = 0;
    for (int node = 0; node < count; node++) sum += probabilities[node] = std::exp(metrics[node] - best);
    for (int node = 0; node < count; node++) probabilities[node] /= sum;
    job_.score[block] = best + std::log(sum);
  }

  // The best of `count` branches into a node, and by how much it beats the best that matters.
  INLINE int choose(const float* metrics, const int* differences, int count, float& margin) const {
    int best = 0;
    float top = metrics[0], rival = job_.unreached;
    for (int i = 1; i < count; i++) best += (i - best) * (metrics[i] > top), top = std::max(top, metrics[i]);
    const int own = differences[best];
    for (int i = 0; i < count; i++) {
      const float options[] = {metrics[i],
                               job_.unreached};  // A branch would be guessed wrongly half the time.
      rival = std::max(rival, options[differences[i] == own]);
    }
    margin = top - rival;
    return best;
  }

  const Search& job_;
  const int users_, combinations_, families_;
  const float* likelihoods_ = nullptr;
  int32_t* sums_ = nullptr;
  float *margins_ = nullptr, *posterior_ = nullptr;
};

// Merges paths: by their best, or if kSoft by the sum of their probabilities.
template <bool kSoft>
INLINE Floats merged(const Floats* metrics, int count) {
  Floats best = metrics[0];
  for (int i = 1; i < count; i++) best = larger(metrics[i], best);
  if (!kSoft || count == 1) return best;
  if (count == 2) return best + logarithm(1 + exponential(-magnitude(metrics[0] - metrics[1])));
  Floats sum{};
  for (int i = 0; i < count; i++) sum += exponential(metrics[i] - best);
  return best + logarithm(sum);
}
