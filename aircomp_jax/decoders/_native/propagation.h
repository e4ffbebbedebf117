// `Propagation.plain` of `_bp.py`, one block at a time, with a layer's checks in the lanes.

// A block's beliefs: columns of variables, each a slab [size, stride].
//
// With circulants, a layer writes a column to a spare slab, in the order of its own checks. A row's first
// lanes are repeated after its last, so the next layer's order is one unaligned load away.
// A code without circulants is one long column, which is read and written lane by lane.
struct Beliefs {
  struct Column {
    float* slab;
    int64_t rotation;  // The variable in the slab's first place.
  };

  Beliefs(int64_t count, int64_t spares, int64_t slab_size)
      : columns(count + spares), store((count + spares) * slab_size) {
    std::fill_n(store.data(), (count + spares) * slab_size, 1.f);
    for (int64_t c = 0; c < count + spares; c++) columns[c] = {&store[c * slab_size], 0};
  }

  Buffer<Column> columns;  // The spare ones last.
  Buffer<float> store;
};

#define EACH_ELEMENT(q) UNROLL_BY(16) for (int64_t q = 0, elements = size(); q < elements; q++)

template <typename Group>
class Propagator {
 public:
  struct Verdict {
    bool solved = false;
    int failed_sum_checks = 0;
  };

  explicit Propagator(const Propagation& job)
      : job_(job),
        group_(job),
        cyclic_(job.lifting >= kLanes),
        side_(cyclic_ ? job.lifting : job.n),
        columns_(job.n / side_),
        stride_(whole_vectors(side_) + kLanes),
        edges_(job.layers * job.degree),
        first_edge_(job.layers + 1),
        routes_(job.degree),
        sets_{{columns_, cyclic_ ? job.degree : 0, size() * stride_},
              {job.flooding ? columns_ : 0, job.flooding && cyclic_ ? job.degree : 0, size() * stride_}},
        messages_(job.layers * job.degree * whole_vectors(job.checks) * size()),
        scratch_(2 * job.degree * size() * kLanes),
        decisions_(columns_ * stride_),
        levels_((job.levels() + 1) * (job.n + kLanes)) {
    int64_t count = first_edge_[0] = 0;
    for (int64_t layer = 0; layer < job.layers; first_edge_[++layer] = count)
      for (int64_t slot = layer * job.degree; slot < (layer + 1) * job.degree; slot++) {
        const int32_t* variables = job.variables + slot * job.checks;
        if (cyclic_ ? variables[0] >= 0 : *std::max_element(variables, variables + job.checks) >= 0)
          edges_[count++] = {variables, cyclic_ ? variables[0] / side_ : 0, variables[0] % side_,
                             job.coefficients[slot]};
      }
    for (int64_t i = 0; i < job.k; i++) source_is_first_ &= job.positions[i] == i;
  }

  void decode(int64_t block) {
    Beliefs *beliefs = &sets_[0], *earlier = beliefs;
    const float* logs = job_.log_likelihoods + block * size() * job_.n;
    load(logs, *beliefs);
    int64_t count = 0, calm = 0;
    Verdict verdict;
    do {
      if (job_.flooding) earlier = beliefs, load(logs, *(beliefs = &sets_[(count + 1) % 2]));
      advance(*earlier, *beliefs, !count);
      if (++count < job_.iterations && !job_.stop_early) continue;
      verdict = judge(*beliefs, count == job_.iterations);
      calm = verdict.failed_sum_checks ? 0 : calm + 1;
    } while (count < job_.iterations && !verdict.solved && calm < std::max<int64_t>(job_.patience, 1));
    job_.solved[block] = verdict.solved;
    job_.failed_sum_checks[block] = verdict.failed_sum_checks;
    job_.iterations_run[block] = count;
    conclude(*beliefs, job_.posterior + block * job_.levels() * job_.k, job_.found + block * job_.k);
  }

  // One layered iteration of one user from the beliefs `logs`, with the messages of the one before it.
  // It gives the new beliefs as `llrs`, and writes up to a vector past them.
  Verdict resume(const float* logs, bool first, bool last, float* llrs) {
    Beliefs& beliefs = sets_[0];
    load(logs, beliefs);
    advance(beliefs, beliefs, first);
    for (int64_t c = 0; c < columns_; c++)
      for (int64_t i = 0; i < side_; i += kLanes) {
        const float* zero = beliefs.columns[c].slab + place_of(i, beliefs.columns[c]);
        *at(llrs + c * side_ + i) = logarithm(*at(zero + stride_) / *at(zero));
      }
    return last || job_.stop_early ? judge(beliefs, last) : Verdict{};
  }

 private:
  struct Edge {
    const int32_t* variables;
    int64_t column, shift;
    int coefficient;
  };
  struct Route {
    const float* from;
    int64_t place;
    float* to;
  };

  INLINE int64_t size() const { return group_.size; }
  static INLINE int64_t wrapped(int64_t place, int64_t side) { return place >= side ? place - side : place; }
  // Where a variable of a column lies in its slab.
  INLINE int64_t place_of(int64_t variable, const Beliefs::Column& column) const {
    return wrapped(variable - column.rotation + side_, side_);
  }

  void load(const float* logs, Beliefs& beliefs) const {
    const int64_t n = job_.n, side = side_, stride = stride_;
    const Floats floor = all(job_.log_likelihood_floor);
    for (int64_t c = 0; c < columns_; c++) {
      float* const slab = beliefs.columns[c].slab;
      beliefs.columns[c].rotation = 0;
      for (int64_t first = 0; first < side; first += kLanes) {
        const int64_t start = std::max<int64_t>(std::min(first, side - kLanes), 0);
        Floats x[Group::capacity], best = all(-std::numeric_limits<float>::infinity());
        Ints erased{};
        EACH_ELEMENT (q) {
          const float* from = logs + q * n + c * side + start;
          x[q] = side >= kLanes ? *at(from) : padded(from, side);
          best = larger(x[q], best), erased |= x[q] != x[q];
        }
        best = (Floats)((Ints)best | erased);  // Not a number, so every element gets the floor.
        if constexpr (Group::capacity == 2) {  // The likelier of two needs no exponential.
          const Floats other = exponential(larger((x[0] - best) + (x[1] - best), floor));
          *at(slab + start) = x[0] - best == 0 ? all(1) : other,
                     *at(slab + stride + start) = x[1] - best == 0 ? all(1) : other;
        } else {
          EACH_ELEMENT (q) *at(slab + q * stride + start) = exponential(larger(x[q] - best, floor));
        }
      }
      if (cyclic_)
        EACH_ELEMENT (q) *at(slab + q * stride + side) = *at(slab + q * stride);
    }
  }

  static __attribute__((noinline)) Floats padded(const float* values, int64_t count) {
    Floats vector{};
    std::memcpy(&vector, values, count * sizeof(float));
    return vector;
  }

  // The beliefs on an edge of the checks from `check` on. A padding edge reads a certain zero.
  __attribute__((noinline)) void gather(const Beliefs& beliefs, const Edge& edge, int64_t check,
                                        Floats* x) const {
    const Beliefs::Column& column = beliefs.columns[edge.column];
    if (cyclic_) {
      EACH_ELEMENT (q)
        x[q] = *at(column.slab + q * stride_ + wrapped(place_of(edge.shift, column) + check, side_));
      return;
    }
    for (int64_t lane = 0; lane < kLanes; lane++) {
      const int64_t variable = check + lane < job_.checks ? edge.variables[check + lane] : -1;
      for (int64_t q = 0; q < size(); q++)
        reinterpret_cast<float*>(x)[q * kLanes + lane] =
            variable < 0 ? q == 0 : column.slab[q * stride_ + variable];
    }
  }

  __attribute__((noinline)) void scatter(Beliefs& beliefs, const Edge& edge, int64_t check,
                                         const Floats* x) const {
    for (int64_t lane = 0; lane < kLanes && check + lane < job_.checks; lane++)
      if (const int64_t variable = edge.variables[check + lane]; variable >= 0)
        for (int64_t q = 0; q < size(); q++)
          beliefs.columns[0].slab[q * stride_ + variable] =
              reinterpret_cast<const float*>(x)[q * kLanes + lane];
  }

  void advance(const Beliefs& earlier, Beliefs& beliefs, bool first) {
    if (job_.flooding || !cyclic_) return iterate<false, false>(earlier, beliefs, first);
    first ? iterate<true, true>(earlier, beliefs, true) : iterate<true, false>(earlier, beliefs, false);
  }

  // Checks read the `earlier` beliefs, which are the `beliefs` themselves unless the schedule floods.
  // kUsual promises circulants, layers, and that `first` is kFirst: that takes the branches out of the loop.
  template <bool kUsual, bool kFirst>
  __attribute__((noinline)) void iterate(const Beliefs& earlier, Beliefs& beliefs, bool first) {
    const bool cyclic = kUsual || cyclic_, flooding = !kUsual && job_.flooding,
               silent = kUsual ? kFirst : first;
    const int64_t stride = stride_, side = side_, checks = job_.checks;
    const Floats message_floor = all(job_.message_floor), belief_floor = all(job_.belief_floor);
    Floats *message = reinterpret_cast<Floats*>(messages_.data()), *const scratch = reinterpret_cast<Floats*>(
                                                                       scratch_.data());
    Route* const routes = routes_.data();
    for (int64_t layer = 0; layer < job_.layers; layer++) {
      const Edge* const edges = &edges_[first_edge_[layer]];
      const int64_t degree = first_edge_[layer + 1] - first_edge_[layer];
      for (int64_t j = 0; cyclic && j < degree; j++) {
        const Beliefs::Column& column = earlier.columns[edges[j].column];
        routes[j] = {column.slab, place_of(edges[j].shift, column), beliefs.columns[columns_ + j].slab};
      }

      for (int64_t check = 0; check < checks; check += kLanes, message += degree * size()) {
        // An edge's spectrum takes the place of its old message, so that less has to stay in the cache.
        Floats product[Group::capacity], x[Group::capacity];
        Floats* const before = scratch + degree * size();
        group_.set_to_unit(product);
        for (int64_t j = 0; j < degree; j++) {
          Floats *const incoming = scratch + j * size(), *const own = message + j * size();
          if (kUsual) {
            const float* from = routes[j].from + wrapped(routes[j].place + check, side);
            EACH_ELEMENT (q) x[q] = *at(from + q * stride);
          } else {
            gather(earlier, edges[j], check, incoming);
            EACH_ELEMENT (q) x[q] = incoming[q];
          }
          // Only ratios matter, so two elements need no division.
          if (!silent)
            EACH_ELEMENT (q) x[q] = Group::capacity == 2 ? x[q] * own[q ^ 1] : x[q] / own[q];
          if (!kFirst)  // The first iteration finds them unchanged in the beliefs.
            EACH_ELEMENT (q) incoming[q] = x[q];
          group_.transform(x, edges[j].coefficient);
          const Floats scale = own[0] = 1 / x[0];
          EACH_ELEMENT (f)
            if (f) own[f] = x[f] *= scale;
          if constexpr (!Group::by_frequency) {
            EACH_ELEMENT (f)
              if (f) before[j * size() + f] = product[f];
            group_.multiply(product, product, x);
          }
        }

        if constexpr (Group::by_frequency) multiply_others(message, degree, size(), before, kHeldDegrees);
        group_.set_to_unit(product);
        for (int64_t j = degree - 1; j >= 0; j--) {
          Floats *const incoming = scratch + j * size(), *const own = message + j * size();
          Floats scale = own[0];
          if (flooding) {
            gather(beliefs, edges[j], check, incoming);
            Floats sum{};
            EACH_ELEMENT (q) sum += incoming[q];
            scale = 1 / sum;
          }
          if constexpr (Group::by_frequency) {
            EACH_ELEMENT (f) x[f] = own[f];
          } else {
            group_.multiply(x, before + j * size(), product);
            group_.multiply(product, product, own);
          }
          x[0] = all(1);
          group_.transform_back(x, edges[j].coefficient);
          const float* const from =
              kFirst ? routes[j].from + wrapped(routes[j].place + check, side) : nullptr;
          float* const to = cyclic ? routes[j].to + check : reinterpret_cast<float*>(incoming);
          EACH_ELEMENT (q) {
            const Floats outgoing = own[q] = larger(x[q], message_floor);
            const Floats others = kFirst ? *at(from + q * stride) : incoming[q];
            *at(to + q * (cyclic ? stride : kLanes)) = larger(others * scale * outgoing, belief_floor);
          }
          if (!cyclic) scatter(beliefs, edges[j], check, incoming);
        }
      }

      for (int64_t j = 0; cyclic && j < degree; j++) {
        float* const to = routes[j].to;
        EACH_ELEMENT (q) *at(to + q * stride + side) = *at(to + q * stride);
        beliefs.columns[columns_ + j].slab = beliefs.columns[edges[j].column].slab;
        beliefs.columns[edges[j].column] = {to, edges[j].shift};
      }
    }
  }

  // Decisions lie in the order of their slabs. Unless it is the `last`, it stops once a check on the sum
  // fails.
  Verdict judge(const Beliefs& beliefs, bool last) {
    const int64_t side = side_, stride = stride_, checks = job_.checks;
    int32_t* const decisions = decisions_.data();
    for (int64_t c = 0; c < columns_; c++) {
      const float* slab = beliefs.columns[c].slab;
      for (int64_t first = 0; first < side; first += kLanes) {
        Floats x[Group::capacity];
        EACH_ELEMENT (q) x[q] = *at(slab + q * stride + first);
        *at(decisions + c * stride + first) = group_.decide(x);
      }
      if (cyclic_) *at(decisions + c * stride + side) = *at(decisions + c * stride);
    }
    Ints failed{}, failed_sums{};
    for (int64_t layer = 0; layer < job_.layers && (last || !total(failed_sums)); layer++) {
      const Edge* const edges = &edges_[first_edge_[layer]];
      const int64_t degree = first_edge_[layer + 1] - first_edge_[layer];
      for (int64_t j = 0; cyclic_ && j < degree; j++)
        routes_[j].place = place_of(edges[j].shift, beliefs.columns[edges[j].column]);
      for (int64_t check = 0; check < checks; check += kLanes) {
        Ints syndrome{};
        for (int64_t j = 0; j < degree; j++) {
          const Ints decided =
              cyclic_ ? *at(decisions + edges[j].column * stride + wrapped(routes_[j].place + check, side))
                      : gather_decisions(edges[j], check);
          syndrome = group_.add(syndrome, decided, edges[j].coefficient);
        }
        syndrome &= lane_numbers() < int(checks - check);
        failed -= syndrome != 0, failed_sums -= (syndrome & Group::sum_checks) != 0;
      }
    }
    return {total(failed) == 0, total(failed_sums)};
  }

  __attribute__((noinline)) Ints gather_decisions(const Edge& edge, int64_t check) const {
    int32_t decided[kLanes] = {};
    for (int64_t lane = 0; lane < kLanes && check + lane < job_.checks; lane++)
      if (const int64_t variable = edge.variables[check + lane]; variable >= 0)
        decided[lane] = decisions_[variable];
    return *at(decided);
  }

  void conclude(const Beliefs& beliefs, float* posterior, int32_t* found) {
    const int64_t levels = group_.levels(), row = job_.n + kLanes,
                  needed = source_is_first_ ? job_.k : job_.n;
    for (int64_t c = 0; c * side_ < needed; c++)
      for (int64_t first = 0; first < side_; first += kLanes) {
        const int64_t place = place_of(first, beliefs.columns[c]);
        float* const to = &levels_[c * side_ + first];
        Floats level[Group::capacity], sum{};
        EACH_ELEMENT (l) level[l] = Floats{};
        EACH_ELEMENT (q) level[group_.level_of(q)] += *at(beliefs.columns[c].slab + q * stride_ + place);
        EACH_ELEMENT (l)
          if (l < levels) sum += level[l];
        const Floats scale = 1 / sum;
        EACH_ELEMENT (l)
          if (l < levels) *at(to + l * row) = level[l] * scale;
        *at(to + levels * row) = (Floats)group_.sum_of(*at(&decisions_[c * stride_ + place]));
      }
    for (int64_t l = 0; l <= levels; l++) {
      char* to =
          l < levels ? reinterpret_cast<char*>(posterior + l * job_.k) : reinterpret_cast<char*>(found);
      if (source_is_first_)
        std::memcpy(to, &levels_[l * row], 4 * job_.k);
      else
        for (int64_t i = 0; i < job_.k; i++)
          std::memcpy(to + 4 * i, &levels_[l * row + job_.positions[i]], 4);
    }
  }

  const Propagation& job_;
  const Group group_;
  const bool cyclic_;
  const int64_t side_, columns_, stride_;
  bool source_is_first_ = true;
  Buffer<Edge> edges_;
  Buffer<int64_t> first_edge_;
  Buffer<Route> routes_;  // Of one layer's edges.
  Beliefs sets_[2];       // Flooding needs both.
  Buffer<float> messages_, scratch_;
  Buffer<int32_t> decisions_;
  Buffer<float> levels_;  // The posterior and then the sums, at every position.
};
