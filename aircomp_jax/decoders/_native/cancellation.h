// `Cancellation.plain` of `_iterative.py`, one block at a time. The detector has positions in the lanes.

class Canceller {
 public:
  explicit Canceller(const Cancellation& job)
      : job_(job),
        n_(job.code.n),
        padded_(whole_vectors(n_)),
        rows_((job.observations + 1) / 2 * 2),
        columns_((job.streams + kWidth - 1) / kWidth * kWidth),
        tiles_(padded_ * rows_ * (columns_ + 1)),
        detected_(job.streams * padded_),
        extrinsic_(job.streams * padded_),
        llrs_(job.streams * (padded_ + kLanes)),
        logs_(n_ + padded_),
        work_(kLanes * (2 * columns_ + rows_ * (columns_ + rows_ + kWidth + 3))) {
    for (int64_t s = 0; s < job.streams; s++) decoders_.emplace_back(new Propagator<BitVectors<1>>(job.code));
    std::fill_n(tiles_.data(), padded_ * rows_ * (columns_ + 1), 0.f);
    std::fill_n(logs_.data(), n_, 0.f);
  }

  void decode(int64_t block) {
    const int64_t streams = job_.streams, passes = job_.wanted[block] ? job_.code.iterations : 0;
    bool* const solved = job_.solved + block * streams;
    int32_t* const failed_checks = job_.failed_checks + block * streams;
    std::fill_n(solved, streams, false), std::fill_n(failed_checks, streams, 0);
    std::fill_n(detected_.data(), streams * padded_, 0.f),
        std::fill_n(extrinsic_.data(), streams * padded_, 0.f);
    std::fill_n(llrs_.data(), streams * (padded_ + kLanes), 0.f);
    if (passes) load(block);

    int64_t pass = 0;
    for (int64_t open = streams; pass < passes && open; pass++) {
      for (int64_t first = 0; first < n_; first += kLanes) detect(first, solved);
      for (int64_t s = 0; s < streams; s++) {
        if (solved[s]) continue;
        float *const detected = &detected_[s * padded_], *const extrinsic = &extrinsic_[s * padded_];
        for (int64_t i = 0; i < n_; i += kLanes) *at(&logs_[n_ + i]) = *at(extrinsic + i) + *at(detected + i);
        const auto verdict = decoders_[s]->resume(logs_.data(), !pass, pass + 1 == passes, llrs(s));
        for (int64_t i = 0; i < n_; i += kLanes) *at(extrinsic + i) = *at(llrs(s) + i) - *at(detected + i);
        open -= solved[s] = verdict.solved, failed_checks[s] = verdict.failed_sum_checks;
      }
    }

    job_.passes_run[block] = pass;
    for (int64_t s = 0; s < streams; s++) {
      std::copy_n(llrs(s), n_, job_.llrs + (block * streams + s) * n_);
      std::copy_n(&extrinsic_[s * padded_], n_, job_.extrinsic + (block * streams + s) * n_);
    }
  }

 private:
  static constexpr int64_t kWidth = 4;  // Streams that are whitened together.

  float* llrs(int64_t stream) const { return &llrs_[stream * (padded_ + kLanes)]; }
  // [rows, columns + 1] for the positions from `first` on: the gains, and last the observation.
  Floats* tile(int64_t first) const { return at(&tiles_[first * rows_ * (columns_ + 1)]); }

  void load(int64_t block) {
    const int64_t whole = n_ / kLanes * kLanes, observations = job_.observations;
    for (int64_t s = 0; s <= job_.streams; s++)
      for (int64_t i = 0; i < observations; i++) {
        const bool gain = s < job_.streams;
        const float* from = gain ? job_.gains + ((block * job_.streams + s) * observations + i) * n_
                                 : job_.received + (block * observations + i) * n_;
        const int64_t place = i * (columns_ + 1) + (gain ? s : columns_);
        for (int64_t first = 0; first < whole; first += kLanes) tile(first)[place] = *at(from + first);
        if (whole < n_) std::memcpy(tile(whole) + place, from + whole, (n_ - whole) * sizeof(float));
      }
  }

  static INLINE Floats with_sign_of(Floats size, Floats x) { return x > 0 ? size : -size; }

  // Soft cancellation and LMMSE. C = L D Lᵀ needs no square root.
  void detect(int64_t first, const bool* solved) {
    const int64_t rows = rows_, columns = columns_, streams = job_.streams, stride = columns + 1;
    const Floats* const gains = tile(first);
    Floats *const soft = at(work_.data()), *const variance = soft + columns,
                  *const weighted = variance + columns, *const lower = weighted + rows * columns,
                  *const whitened = lower + rows * rows, *const residual = whitened + rows * kWidth,
                  *const inverse = residual + rows, *const scaled = inverse + rows;

    for (int64_t s = 0; s < columns; s++) {
      if (s >= streams || solved[s]) {
        soft[s] = s < streams ? with_sign_of(all(1), *at(llrs(s) + first)) : Floats{};
      } else {
        const Floats x =
            *at(&extrinsic_[s * padded_ + first]) + job_.feedback * *at(&detected_[s * padded_ + first]);
        const Floats odds = exponential(-magnitude(x));
        soft[s] = with_sign_of((1 - odds) / (1 + odds), x);
      }
      variance[s] = 1 - soft[s] * soft[s];
    }
    for (int64_t i = 0; i < rows; i++) {
      Floats cancelled[kWidth] = {};
      for (int64_t s = 0; s < columns; s += kWidth) UNROLL
      for (int64_t c = 0; c < kWidth; c++) {
        const Floats gain = gains[i * stride + s + c];
        cancelled[c] += gain * soft[s + c], weighted[i * columns + s + c] = gain * variance[s + c];
      }
      residual[i] =
          gains[i * stride + columns] - ((cancelled[0] + cancelled[1]) + (cancelled[2] + cancelled[3]));
    }

    for (int64_t i = 0; i < rows; i += 2)
      for (int64_t j = 0; j <= i; j += 2) {
        const Floats *left = weighted + i * columns, *right = gains + j * stride;
        Floats sums[4] = {};
        for (int64_t s = 0; s < streams; s++) UNROLL
        for (int c = 0; c < 4; c++) sums[c] += left[c / 2 * columns + s] * right[c % 2 * stride + s];
        UNROLL
        for (int c = 0; c < 4; c++) lower[(i + c / 2) * rows + j + c % 2] = sums[c];
      }

    for (int64_t i = 0; i < rows; i++) {
      Floats *const row = lower + i * rows, pivot = row[i] + 1, own = residual[i];
      for (int64_t j = 0; j < i; j++) {
        Floats entry = row[j];
        for (int64_t m = 0; m < j; m++) entry -= scaled[m] * lower[j * rows + m];
        scaled[j] = entry, row[j] = entry * inverse[j];
        pivot -= entry * row[j], own -= row[j] * residual[j];
      }
      inverse[i] = 1 / larger(pivot, all(1)), residual[i] = own;  // Only rounding makes a pivot less than 1.
    }

    for (int64_t s = 0; s < streams; s += kWidth) {
      const int64_t count = std::min(kWidth, streams - s);
      if (std::all_of(solved + s, solved + s + count, [](bool done) { return done; })) continue;
      Floats a[kWidth] = {}, b[kWidth] = {};
      for (int64_t i = 0; i < rows; i++) {
        Floats z[kWidth];
        UNROLL
        for (int64_t c = 0; c < kWidth; c++) z[c] = gains[i * stride + s + c];
        for (int64_t j = 0; j < i; j++) UNROLL
        for (int64_t c = 0; c < kWidth; c++) z[c] -= lower[i * rows + j] * whitened[j * kWidth + c];
        UNROLL
        for (int64_t c = 0; c < kWidth; c++) {
          const Floats share = (whitened[i * kWidth + c] = z[c]) * inverse[i];
          a[c] += share * z[c], b[c] += share * residual[i];
        }
      }
      for (int64_t c = 0; c < count; c++) {
        const Floats llr =
            2 * (b[c] + a[c] * soft[s + c]) / larger(1 - a[c] * variance[s + c], all(job_.min_gap));
        const Floats size = magnitude(llr) > job_.max_llr ? all(job_.max_llr) : magnitude(llr);
        *at(&detected_[(s + c) * padded_ + first]) = llr == llr ? with_sign_of(size, llr) : Floats{};
      }
    }
  }

  const Cancellation& job_;
  const int64_t n_, padded_, rows_, columns_;
  std::vector<std::unique_ptr<Propagator<BitVectors<1>>>> decoders_;
  Buffer<float> tiles_;
  Buffer<float> detected_, extrinsic_, llrs_;  // [streams, positions]
  Buffer<float> logs_;                         // [2, n] for a decoder. The first row stays zero.
  Buffer<float> work_;
};
