// `_reduced_state.py`, one block at a time, with a family's inputs in the lanes.

class ReducedSearch : Trellis {
 public:
  explicit ReducedSearch(const Search& job)
      : Trellis(job),
        keep_(job.keep ? job.keep : int64_t{families_} * combinations_),
        row_(whole_vectors(combinations_)),
        history_((job.steps + 1) * (keep_ + 1)),
        counts_(job.steps + 1),
        first_member_(keep_ + 1),
        table_(2 * combinations_ * row_),
        paths_(combinations_),
        children_(keep_ * row_),
        contenders_(keep_ * row_ + 1),
        marks_((keep_ + 31) / 32 * row_),
        metrics_(keep_ * row_ + kLanes),
        probabilities_(2 * keep_),
        differences_(combinations_),
        by_bytes_(4 * 256) {
    for (int i = 0; i < 4 * 256; i++) by_bytes_[i] = outputs((uint32_t(i % 256) << i / 256 * 8) & 0x3fffffff);
    std::fill_n(children_.data(), keep_ * row_, 0.f);
    history_[0] = {0, 0, 0.f}, counts_[0] = 1;
  }

  void decode(int64_t block) {
    begin(block);
    for (int64_t step = 0; step < job_.steps; step++) {
      const int families = job_.soft ? extend<true>(step) : extend<false>(step);
      const float cut = prune(step, families);
      if (job_.keep && !job_.soft) margins_[job_.steps + 1 + step] = cut;
    }
    const int ends = counts_[job_.steps];
    for (int place = 0; place < ends; place++) metrics_[place] = survivors(job_.steps)[place].metric;
    if (job_.soft) {
      weigh_ends(metrics_.data(), ends, block, probabilities_.data());
      smooth();
    } else {
      const Survivor* last = survivors(job_.steps);
      int end = best_end(metrics_.data(), ends, block);
      for (int place = 0; !job_.keep && place < ends;
           place++)  // Among equals, a full search takes the lowest state.
        if (last[place].metric == last[end].metric && last[place].state < last[end].state) end = place;
      trace_back(end);
    }
  }

 private:
  struct Survivor {
    int32_t state, origin;  // `origin` is the place of its first parent, a step earlier.
    float metric;
  };

  INLINE Survivor* survivors(int64_t before_step) const { return &history_[before_step * (keep_ + 1)]; }
  INLINE int family_of(const Survivor& survivor) const { return survivor.state & (families_ - 1); }
  INLINE int outputs_of(int state) const {
    const int32_t* table = by_bytes_.data();
    return table[state & 255] ^ table[256 + (state >> 8 & 255)] ^ table[512 + (state >> 16 & 255)] ^
           table[768 + (state >> 24)];
  }

  // Fills children_[family, input], and returns the number of families.
  template <bool kSoft>
  int extend(int64_t step) {
    const int inputs = step < job_.k ? combinations_ : 1, row = row_, count = counts_[step];
    for (int o = 0; o < 2 * combinations_; o++)
      for (int input = 0; input < row; input++)
        table_[o * row + input] =
            input < inputs ? likelihood(step, o / combinations_, o % combinations_ ^ input) : job_.unreached;
    const Survivor* parents = survivors(step);
    const int64_t users = users_, mask = combinations_ - 1;
    const float *first_stream = table_.data(), *second_stream = first_stream + combinations_ * row;
    int32_t* const first_member = first_member_.data();
    float* children = nullptr;
    Floats bests = all(job_.unreached);
    int families = 0;
    for (int place = 0, previous = -1; place < count; place++) {
      const Survivor parent = parents[place];
      const int64_t own = outputs_of(parent.state), is_first = family_of(parent) != previous;
      const float *first = first_stream + (own & mask) * row, *second = second_stream + (own >> users) * row;
      first_member[families] = place, previous = family_of(parent);
      families += is_first, children = &children_[(families - 1) * row];
      for (int64_t input = 0; input < row; input += kLanes) {
        Floats paths[] = {parent.metric + (*at(first + input) + *at(second + input)), *at(children + input)};
        if (kSoft && !is_first) paths[0] = merged<true>(paths, 2);
        if (!kSoft) paths[0] = Ints{} - int(is_first) ? paths[0] : merged<false>(paths, 2);
        bests = larger(*at(children + input) = paths[0], bests);
      }
    }
    best_ = bests[0];
    for (int lane = 1; lane < kLanes; lane++) best_ = std::max(best_, bests[lane]);
    return families;
  }

  // Lists the children above `level` in contenders_, by input and then by family. Returns how many.
  int list_above(float level, int families) {
    const int64_t row = row_, words = (families + 31) / 32;
    int32_t *const marks = marks_.data(), *const contenders = contenders_.data();
    for (int64_t word = 0; word < words; word++)
      for (int64_t input = 0; input < row; input += kLanes) {
        const float* children = &children_[32 * word * row + input];
        Ints bits{};
        for (int64_t i = std::min<int64_t>(32, families - 32 * word) - 1; i >= 0; i--)
          bits = (Ints)((Words)bits * 2 - (Words)(*at(children + i * row) > level));
        *at(marks + word * row + input) = bits;
      }
    int listed = 0;
    for (int64_t input = 0; input < combinations_; input++)
      for (int64_t word = 0; word < words; word++)
        for (uint32_t bits = marks[word * row + input]; bits; bits &= bits - 1)
          contenders[listed++] = (32 * word + __builtin_ctz(bits)) * row + input;
    return listed;
  }

  int count_above(float* metrics, int count, float level) const {
    Ints above{};
    for (int i = 0; i < count; i += kLanes) above -= *at(metrics + i) > level;
    return total(above);
  }

  // Keeps the best children, by input and then by family; among equals, the first. Returns the best of the
  // rest.
  float prune(int64_t step, int families) {
    const float dead = job_.unreached / 2, best = best_, *const children = children_.data();
    int32_t* const contenders = contenders_.data();
    // The last step's depth is a good guess at a level that leaves a few too many, and little work.
    float level = dead;
    int listed = 0;
    for (int attempt = 0; listed <= keep_ && (!attempt || level > dead);
         attempt++, depth_ = std::max(1.15f * depth_, 1e-3f)) {
      const bool guess = attempt < 6 && int64_t{families} * combinations_ > keep_ && best - depth_ > dead;
      listed = list_above(level = guess ? best - depth_ : dead, families);
    }
    if (!listed) contenders[listed++] = 0;  // Only likelihoods that are not finite leave no path.

    float cut = job_.unreached;
    int ties = listed;
    if (listed > keep_) {
      for (int i = 0; i < listed; i++) metrics_[i] = children[contenders[i]];
      *at(&metrics_[listed]) = all(dead);
      cut = first_dropped(listed, level, best);
      ties = keep_ - count_above(metrics_.data(), listed, cut);
      depth_ = 1.05f * (best - cut);
    }
    const Survivor* parents = survivors(step);
    Survivor* kept = survivors(step + 1);
    const int shift = __builtin_ctz(row_);
    int place = 0;
    for (int i = 0; i < listed && place < keep_; i++) {
      const int child = contenders[i], origin = first_member_[child >> shift];
      const float metric = children[child];
      kept[place] = {family_of(parents[origin]) << users_ | (child & (row_ - 1)), origin, metric};
      place += listed <= keep_ || metric > cut || (metric == cut && ties-- > 0);
    }
    counts_[step + 1] = std::max(place, 1);
    return cut;
  }

  // The metric that has `keep_` others before it. More than that many are above `low`, and none above `high`.
  float first_dropped(int count, float low, float high) {
    for (int halvings = 0; halvings < 256; halvings++) {
      const float middle = low / 2 + high / 2;
      if (!(low < middle && middle < high)) break;
      const int above = count_above(metrics_.data(), count, middle);
      (above > keep_ ? low : high) = middle;
      if (above == keep_) break;
    }
    Floats rest = all(low);
    for (int i = 0; i < count; i += kLanes)
      rest = *at(&metrics_[i]) > high ? rest : larger(*at(&metrics_[i]), rest);
    for (int lane = 0; lane < kLanes; lane++) low = std::max(low, rest[lane]);
    return low;
  }

  // How many places from `child.origin` on hold its parents.
  INLINE int count_parents(int64_t step, const Survivor& child) const {
    int count = 1;
    while (count < combinations_ && child.origin + count < counts_[step] &&
           family_of(survivors(step)[child.origin + count]) == child.state >> users_)
      count++;
    return count;
  }

  void trace_back(int place) {
    for (int64_t step = job_.steps - 1; step >= 0; step--) {
      const Survivor child = survivors(step + 1)[place], *parents = survivors(step) + child.origin;
      const int input = child.state & (combinations_ - 1), count = count_parents(step, child);
      for (int m = 0; m < count; m++) {
        const int own = outputs_of(parents[m].state);
        paths_[m] = parents[m].metric + gain(step, own, input);
        differences_[m] = last_difference(own, input, parents[m].state / families_);
      }
      const int best = choose(paths_.data(), differences_.data(), count, margins_[step]);
      if (step < job_.k) sums_[step] = source_sum(outputs_of(parents[best].state), input);
      if (job_.keep) margins_[job_.steps + 1 + step] = child.metric - margins_[job_.steps + 1 + step];
      place = child.origin + best;
    }
  }

  // Hands each survivor's probability back to its parents, in the shares that they gave it.
  void smooth() {
    float *later = probabilities_.data(), *earlier = later + keep_;
    for (int64_t step = job_.steps - 1; step >= 0; step--, std::swap(later, earlier)) {
      std::fill_n(earlier, counts_[step], 0.f);
      for (int place = 0; place < counts_[step + 1]; place++) {
        if (later[place] == 0) continue;
        const Survivor child = survivors(step + 1)[place], *parents = survivors(step) + child.origin;
        const int input = child.state & (combinations_ - 1), count = count_parents(step, child);
        for (int m = 0; m < count; m++) {
          const int own = outputs_of(parents[m].state);
          const float path = parents[m].metric + gain(step, own, input);
          const float share = later[place] * (count == 1 ? 1 : std::exp(path - child.metric));
          earlier[child.origin + m] += share;
          if (step < job_.k) posterior_[source_sum(own, input) * job_.k + step] += share;
        }
      }
    }
  }

  const int keep_, row_;
  float best_ = 0;   // Of the children.
  float depth_ = 1;  // It steers only the work, never the result.
  Buffer<Survivor> history_;
  Buffer<int> counts_, first_member_;
  Buffer<float> table_;  // [stream, output with input 0, input]: a step's log-likelihoods.
  Buffer<float> paths_, children_;
  Buffer<int32_t> contenders_, marks_;  // Children that may stay, and the same as a bit each.
  Buffer<float> metrics_, probabilities_;
  Buffer<int> differences_;
  Buffer<int32_t> by_bytes_;  // The outputs are linear in the state, so each byte has its own share.
};
