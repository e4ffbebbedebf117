// `_bp.propagate`, one block at a time, with a layer's checks in the lanes.
//
// A column of variables is stored with its first lanes repeated after its last, so that any rotation of a
// circulant is one unaligned load. A code without circulants is one long column, read lane by lane.

#define EACH_ELEMENT(q) _Pragma("GCC unroll 16") for (int q = 0, elements = size(); q < elements; q++)

template <typename Group>
class Propagator {
 public:
  explicit Propagator(const Propagation& job)
      : job_(job),
        group_(job),
        cyclic_(job.lifting >= kLanes),
        side_(cyclic_ ? job.lifting : job.n),
        columns_(job.n / side_),
        stride_(whole_vectors(side_) + 2 * kLanes),
        width_(whole_vectors(job.checks)),
        edges_(job.layers * job.degree),
        first_edge_(job.layers + 1),
        stores_((job.flooding ? 3 : 1) * belief_count()),
        messages_(job.layers * job.degree * width_ * size()),
        scratch_(3 * job.degree * size() * kLanes),
        decisions_(int64_t{columns_} * stride_),
        levels_((job.levels() + 1) * (job.n + kLanes)) {
    int count = first_edge_[0] = 0;
    for (int64_t layer = 0; layer < job.layers; first_edge_[++layer] = count)
      for (int64_t slot = layer * job.degree; slot < (layer + 1) * job.degree; slot++) {
        const int32_t* variables = job.variables + slot * job.checks;
        if (cyclic_ ? variables[0] >= 0 : *std::max_element(variables, variables + job.checks) >= 0)
          edges_[count++] = {variables, cyclic_ ? variables[0] / side_ : 0, variables[0] % side_,
                             job.coefficients[slot]};
      }
    for (int64_t i = 0; i < job.k; i++) source_is_first_ &= job.positions[i] == i;
    std::fill_n(stores_.data(), belief_count(), 1.f);
  }

  void decode(int64_t block) {
    float *beliefs = stores_.data(), *earlier = beliefs;
    load(job_.log_likelihoods + block * size() * job_.n, beliefs);
    if (job_.flooding) std::copy_n(beliefs, belief_count(), beliefs + 2 * belief_count());
    int64_t count = 0, calm = 0;
    Verdict verdict;
    do {
      if (job_.flooding) {
        earlier = beliefs, beliefs = stores_.data() + (count + 1) % 2 * belief_count();
        std::copy_n(stores_.data() + 2 * belief_count(), belief_count(), beliefs);
      }
      iterate(earlier, beliefs, count++ == 0);
      if (!job_.stop_early && count < job_.iterations) continue;
      verdict = judge(beliefs, count == job_.iterations);
      calm = verdict.failed_sum_checks ? 0 : calm + 1;
    } while (count < job_.iterations && !verdict.solved && calm < std::max<int64_t>(job_.patience, 1));
    job_.solved[block] = verdict.solved;
    job_.failed_sum_checks[block] = verdict.failed_sum_checks;
    job_.iterations_run[block] = count;
    conclude(beliefs, job_.posterior + block * job_.levels() * job_.k, job_.found + block * job_.k);
  }

 private:
  struct Edge {
    const int32_t* variables;
    int column, shift, coefficient;
  };
  struct Verdict {
    bool solved = false;
    int failed_sum_checks = 0;
  };

  INLINE int size() const { return group_.size; }
  int64_t belief_count() const { return int64_t{columns_} * size() * stride_ + kLanes; }
  // Element q of the column lies `q * stride_` further on.
  INLINE float* column(float* beliefs, int index) const {
    return beliefs + int64_t{index} * size() * stride_ + kLanes;
  }
  INLINE int rotated(const Edge& edge, int check) const {
    return edge.shift + check - (edge.shift + check >= side_ ? side_ : 0);
  }

  void load(const float* logs, float* beliefs) const {
    for (int c = 0; c < columns_; c++) {
      for (int first = 0; first < side_; first += kLanes) {
        const int start = std::max(std::min(first, side_ - kLanes), 0);
        Floats x[Group::capacity], best = all(-std::numeric_limits<float>::infinity());
        Ints erased{};
        EACH_ELEMENT (q) {
          const float* from = logs + q * job_.n + c * side_ + start;
          x[q] = side_ >= kLanes ? at(from) : padded(from, side_);
          best = larger(x[q], best), erased |= x[q] != x[q];
        }
        best = (Floats)((Ints)best | erased);  // Not a number, so every element gets the floor.
        const Floats floor = all(job_.log_likelihood_floor);
        EACH_ELEMENT (q)
          at(column(beliefs, c) + q * stride_ + start) = exponential(larger(x[q] - best, floor));
      }
      if (cyclic_)
        EACH_ELEMENT (q) at(column(beliefs, c) + q * stride_ + side_) = at(column(beliefs, c) + q * stride_);
    }
  }

  static __attribute__((noinline)) Floats padded(const float* values, int count) {
    Floats vector{};
    std::memcpy(&vector, values, count * sizeof(float));
    return vector;
  }

  // A padding edge reads a certain zero.
  __attribute__((noinline)) void gather(float* beliefs, const Edge& edge, int check, float* x) const {
    for (int lane = 0; lane < kLanes; lane++) {
      const int variable = check + lane < job_.checks ? edge.variables[check + lane] : -1;
      for (int q = 0; q < size(); q++)
        x[q * kLanes + lane] = variable < 0 ? q == 0 : column(beliefs, 0)[q * stride_ + variable];
    }
  }

  __attribute__((noinline)) void scatter(float* beliefs, const Edge& edge, int check, const float* x) const {
    for (int lane = 0; lane < kLanes && check + lane < job_.checks; lane++)
      if (const int variable = edge.variables[check + lane]; variable >= 0)
        for (int q = 0; q < size(); q++) column(beliefs, 0)[q * stride_ + variable] = x[q * kLanes + lane];
  }

  void iterate(float* earlier, float* beliefs, bool first) {
    if (cyclic_ && !job_.flooding) return pass<true>(earlier, beliefs, first);
    pass<false>(earlier, beliefs, first);
  }

  // Checks read the `earlier` beliefs, which are the `beliefs` themselves unless the schedule floods.
  // kUsual promises circulants and layers, which takes the other cases' branches out of the loop.
  template <bool kUsual>
  __attribute__((noinline)) void pass(float* earlier, float* beliefs, bool first) {
    const bool cyclic = kUsual || cyclic_, flooding = !kUsual && job_.flooding;
    const int64_t stride = stride_, pitch = size() * stride;
    const int side = side_, checks = job_.checks, layers = job_.layers;
    const Floats message_floor = all(job_.message_floor), belief_floor = all(job_.belief_floor);
    Floats *message = reinterpret_cast<Floats*>(messages_.data()), *const scratch = reinterpret_cast<Floats*>(
                                                                       scratch_.data());
    for (int layer = 0; layer < layers; layer++) {
      const Edge* const edges = &edges_[first_edge_[layer]];
      const int degree = first_edge_[layer + 1] - first_edge_[layer];
      for (int check = 0; check < checks; check += kLanes, message += degree * size()) {
        Floats product[Group::capacity], x[Group::capacity];
        const auto place = [&](const Edge& edge) {
          return edge.shift + check - (edge.shift + check >= side ? side : 0);
        };

        group_.set_to_unit(product);
        for (int j = 0; j < degree; j++) {
          Floats *incoming = scratch + 3 * j * size(), *spectrum = incoming + size(),
                 *before = spectrum + size();
          const Floats* old = message + j * size();
          const float* from = earlier + edges[j].column * pitch + kLanes + place(edges[j]);
          if (!cyclic) gather(earlier, edges[j], check, reinterpret_cast<float*>(incoming));
          EACH_ELEMENT (q) x[q] = cyclic ? at(from + q * stride) : incoming[q];
          // Only ratios matter, so two elements need no division.
          if (!first)
            EACH_ELEMENT (q) x[q] = Group::capacity == 2 ? x[q] * old[q ^ 1] : x[q] / old[q];
          EACH_ELEMENT (q) incoming[q] = x[q];
          group_.transform(x, edges[j].coefficient);
          const Floats scale = 1 / x[0];
          EACH_ELEMENT (f)
            if (f) spectrum[f] = x[f] *= scale, before[f] = product[f];
          spectrum[0] = scale;
          group_.multiply(product, product, x);
        }

        group_.set_to_unit(product);
        for (int j = degree - 1; j >= 0; j--) {
          Floats *incoming = scratch + 3 * j * size(), *spectrum = incoming + size(),
                 *before = spectrum + size();
          const Edge edge = edges[j];
          const int start = place(edge);
          float* to = beliefs + edge.column * pitch + kLanes + start;
          Floats scale = spectrum[0];
          if (flooding) {
            if (!cyclic) gather(beliefs, edge, check, reinterpret_cast<float*>(incoming));
            Floats sum{};
            EACH_ELEMENT (q) sum += incoming[q] = cyclic ? at(to + q * stride) : incoming[q];
            scale = 1 / sum;
          }
          x[0] = all(1);
          group_.multiply(x, before, product);
          group_.multiply(product, product, spectrum);
          group_.transform_back(x, edge.coefficient);
          EACH_ELEMENT (q) {
            const Floats outgoing = message[j * size() + q] = larger(x[q], message_floor);
            x[q] = larger(incoming[q] * scale * outgoing, belief_floor);
          }
          if (!cyclic) {
            EACH_ELEMENT (q) incoming[q] = x[q];
            scatter(beliefs, edge, check, reinterpret_cast<float*>(incoming));
            continue;
          }
          if (check + kLanes > checks) {  // The spare lanes lie on variables that are done.
            const Ints used = lane_numbers() < checks - check;
            EACH_ELEMENT (q) x[q] = used ? x[q] : at(to + q * stride);
          }
          EACH_ELEMENT (q) at(to + q * stride) = x[q];
          if (start + kLanes > side)
            EACH_ELEMENT (q) at(to + q * stride - side) = x[q];
          if (start < kLanes)
            EACH_ELEMENT (q) at(to + q * stride + side) = x[q];
        }
      }
    }
  }

  // Unless it is the `last`, it stops at the first check on the sum that fails.
  Verdict judge(float* beliefs, bool last) {
    for (int c = 0; c < columns_; c++) {
      int32_t* decided = &decisions_[int64_t{c} * stride_];
      for (int first = 0; first < side_ + (cyclic_ ? kLanes : 0); first += kLanes) {
        const int start = std::min(first, side_);
        Floats x[Group::capacity];
        EACH_ELEMENT (q) x[q] = at(column(beliefs, c) + q * stride_ + start);
        at(decided + start) = group_.decide(x);
      }
    }
    Ints failed{}, failed_sums{};
    for (int64_t layer = 0; layer < job_.layers && (last || !total(failed_sums)); layer++)
      for (int check = 0; check < job_.checks; check += kLanes) {
        Ints syndrome{};
        for (const Edge* edge = &edges_[first_edge_[layer]]; edge < &edges_[first_edge_[layer + 1]]; edge++) {
          Ints decided{};
          if (cyclic_) decided = at(&decisions_[int64_t{edge->column} * stride_ + rotated(*edge, check)]);
          for (int lane = 0; !cyclic_ && lane < kLanes && check + lane < job_.checks; lane++)
            if (const int variable = edge->variables[check + lane]; variable >= 0)
              decided[lane] = decisions_[variable];
          syndrome = group_.add(syndrome, decided, edge->coefficient);
        }
        syndrome &= lane_numbers() < int(job_.checks - check);
        failed -= syndrome != 0, failed_sums -= (syndrome & Group::sum_checks) != 0;
      }
    return {total(failed) == 0, total(failed_sums)};
  }

  void conclude(float* beliefs, float* posterior, int32_t* found) {
    const int levels = job_.levels();
    const int64_t row = job_.n + kLanes, needed = source_is_first_ ? job_.k : job_.n;
    float* const shares = levels_.data();
    for (int64_t c = 0; c * side_ < needed; c++)
      for (int first = 0; first < side_; first += kLanes) {
        Floats level[Group::capacity], sum{};
        EACH_ELEMENT (l) level[l] = Floats{};
        EACH_ELEMENT (q) level[group_.level_of(q)] += at(column(beliefs, c) + q * stride_ + first);
        for (int l = 0; l < levels; l++) sum += level[l];
        const Floats scale = 1 / sum;
        for (int l = 0; l < levels; l++) at(shares + l * row + c * side_ + first) = level[l] * scale;
        at(shares + levels * row + c * side_ + first) =
            (Floats)group_.sum_of(at(&decisions_[c * stride_ + first]));
      }
    for (int l = 0; l <= levels; l++) {
      char* to =
          l < levels ? reinterpret_cast<char*>(posterior + l * job_.k) : reinterpret_cast<char*>(found);
      if (source_is_first_)
        std::memcpy(to, shares + l * row, 4 * job_.k);
      else
        for (int64_t i = 0; i < job_.k; i++) std::memcpy(to + 4 * i, shares + l * row + job_.positions[i], 4);
    }
  }

  const Propagation& job_;
  const Group group_;
  const bool cyclic_;
  const int side_, columns_, stride_, width_;
  bool source_is_first_ = true;
  Buffer<Edge> edges_;
  Buffer<int> first_edge_;
  Buffer<float> stores_;  // The beliefs; when flooding, two sets of them and then the likelihoods.
  Buffer<float> messages_, scratch_;
  Buffer<int32_t> decisions_;
  Buffer<float> levels_;
};
