// `Cancellation.plain` of `_iterative.py`, one block at a time. The detector has positions in the lanes.

class Canceller {
 public:
  explicit Canceller(const Cancellation &job)
      : job_(job),
        n_(job.code.n),
        padded_(whole_vectors(n_)),
        rows_((job.observations + kWidth - 1) / kWidth * kWidth),
        columns_((job.streams + kWidth - 1) / kWidth * kWidth),
        tiles_(padded_ * rows_ * (columns_ + 1)),
        detected_(job.streams * padded_),
        extrinsic_(job.streams * padded_),
        llrs_(job.streams * (padded_ + kLanes)),
        logs_(n_ + padded_),
        work_(kLanes * (2 * columns_ + rows_ * (columns_ + rows_ + kWidth + 3))),
        stream_of_(job.streams) {
    for (int64_t s = 0; s < job.streams; s++) decoders_.emplace_back(new Propagator<BitVectors<1>>(job.code));
    std::fill_n(tiles_.data(), padded_ * rows_ * (columns_ + 1), 0.f);
    std::fill_n(logs_.data(), n_, 0.f);
  }

  void decode(int64_t block) {
    const int64_t streams = job_.streams, passes = job_.wanted[block] ? job_.code.iterations : 0;
    bool *const solved = job_.solved + block * streams;
    int32_t *const failed_checks = job_.failed_checks + block * streams;
    std::fill_n(solved, streams, false), std::fill_n(failed_checks, streams, 0);
    std::fill_n(detected_.data(), streams * padded_, 0.f),
        std::fill_n(extrinsic_.data(), streams * padded_, 0.f);
    std::fill_n(llrs_.data(), streams * (padded_ + kLanes), 0.f);
    if (passes) load(block);

    int64_t pass = 0;
    for (open_ = 0; open_ < streams; open_++) stream_of_[open_] = open_;
    for (; pass < passes && open_; pass++) {
      rows_ == 4 ? detect<4>() : rows_ == 8 ? detect<8>() : rows_ == 16 ? detect<16>() : detect<0>();
      for (int64_t column = open_ - 1; column >= 0; column--) {
        const int64_t s = stream_of_[column];
        float *const detected = &detected_[s * padded_], *const extrinsic = &extrinsic_[s * padded_];
        for (int64_t i = 0; i < n_; i += kLanes) *at(&logs_[n_ + i]) = *at(extrinsic + i) + *at(detected + i);
        const auto verdict = decoders_[s]->resume(logs_.data(), !pass, pass + 1 == passes, llrs(s));
        for (int64_t i = 0; i < n_; i += kLanes) *at(extrinsic + i) = *at(llrs(s) + i) - *at(detected + i);
        solved[s] = verdict.solved, failed_checks[s] = verdict.failed_sum_checks;
        if (solved[s]) remove(column);
      }
    }

    job_.passes_run[block] = pass;
    for (int64_t s = 0; s < streams; s++) {
      std::copy_n(llrs(s), n_, job_.llrs + (block * streams + s) * n_);
      std::copy_n(&extrinsic_[s * padded_], n_, job_.extrinsic + (block * streams + s) * n_);
    }
  }

 private:
  static constexpr int64_t kWidth = 4;  // Streams, or rows, that are worked on together.

  float *llrs(int64_t stream) const { return &llrs_[stream * (padded_ + kLanes)]; }
  // [rows, columns + 1] for the positions from `first` on: the gains, and last the observation.
  Floats *tile(int64_t first) const { return at(&tiles_[first * rows_ * (columns_ + 1)]); }

  void load(int64_t block) {
    const int64_t whole = n_ / kLanes * kLanes, observations = job_.observations;
    for (int64_t s = 0; s <= job_.streams; s++)
      for (int64_t i = 0; i < observations; i++) {
        const bool gain = s < job_.streams;
        const float *from = gain ? job_.gains + ((block * job_.streams + s) * observations + i) * n_
                                 : job_.received + (block * observations + i) * n_;
        const int64_t place = i * (columns_ + 1) + (gain ? s : columns_);
        for (int64_t first = 0; first < whole; first += kLanes) tile(first)[place] = *at(from + first);
        if (whole < n_) std::memcpy(tile(whole) + place, from + whole, (n_ - whole) * sizeof(float));
      }
  }

  static INLINE Floats with_sign_of(Floats size, Floats x) { return x > 0 ? size : -size; }

  // Cancels a solved stream for good. The last open column takes its place, and zeros that one's.
  void remove(int64_t column) {
    const float *const word = llrs(stream_of_[column]);
    stream_of_[column] = stream_of_[--open_];
    for (int64_t first = 0; first < n_; first += kLanes) {
      const Floats sent = with_sign_of(all(1), *at(word + first));
      for (Floats *row = tile(first), *end = row + rows_ * (columns_ + 1); row < end; row += columns_ + 1)
        row[columns_] -= row[column] * sent, row[column] = row[open_], row[open_] = Floats{};
    }
  }

  // Soft cancellation and LMMSE. Knowing the rows as kRows, unless that is 0, unrolls the short loops.
  template <int kRows>
  __attribute__((noinline)) void detect() {
    const int64_t rows = kRows ? kRows : rows_, open = open_, stride = columns_ + 1;
    const int64_t columns = (open + kWidth - 1) / kWidth * kWidth;
    const Floats feedback = all(job_.feedback), min_gap = all(job_.min_gap), max_llr = all(job_.max_llr);
    Floats on_stack[kRows * (kRows + kWidth + 3) + 1];
    Floats *const soft = at(work_.data()), *const variance = soft + columns,
                  *const weighted = variance + columns,
                  *const lower = kRows ? on_stack : weighted + rows * columns,
                  *const whitened = lower + rows * rows, *const residual = whitened + rows * kWidth,
                  *const inverse = residual + rows, *const scaled = inverse + rows;
    std::fill_n(work_.data(), 2 * columns * kLanes, 0.f);

    for (int64_t first = 0; first < n_; first += kLanes) {
      const Floats *const gains = tile(first);
      for (int64_t s = 0; s < open; s++) {
        const int64_t place = stream_of_[s] * padded_ + first;
        const Floats x = *at(&extrinsic_[place]) + feedback * *at(&detected_[place]);
        const Floats odds = exponential(-magnitude(x));
        soft[s] = with_sign_of((1 - odds) / (1 + odds), x), variance[s] = 1 - soft[s] * soft[s];
      }
      for (int64_t i = 0; i < rows; i++) {
        Floats cancelled[kWidth] = {};
        for (int64_t s = 0; s < columns; s += kWidth) UNROLL
        for (int64_t c = 0; c < kWidth; c++) {
          const Floats gain = gains[i * stride + s + c];
          cancelled[c] += gain * soft[s + c], weighted[i * columns + s + c] = gain * variance[s + c];
        }
        residual[i] =
            gains[i * stride + stride - 1] - ((cancelled[0] + cancelled[1]) + (cancelled[2] + cancelled[3]));
      }

      for (int64_t i = 0; i < rows; i += kWidth)
        for (int64_t j = 0; j < i + kWidth; j += 2) {
          const Floats *left = weighted + i * columns, *right = gains + j * stride;
          Floats sums[2 * kWidth] = {};
          for (int64_t s = 0; s < open; s++) UNROLL
          for (int c = 0; c < 2 * kWidth; c++)
            sums[c] += left[c / 2 * columns + s] * right[c % 2 * stride + s];
          UNROLL
          for (int c = 0; c < 2 * kWidth; c++) lower[(i + c / 2) * rows + j + c % 2] = sums[c];
        }

      // C = L D Lᵀ needs no square root.
      UNROLL_BY(8)
      for (int64_t i = 0; i < rows; i++) {
        Floats *const row = lower + i * rows, pivot = row[i] + 1, own = residual[i];
        for (int64_t j = 0; j < i; j++) {
          Floats entry = row[j];
          for (int64_t m = 0; m < j; m++) entry -= scaled[m] * lower[j * rows + m];
          scaled[j] = entry, row[j] = entry * inverse[j];
          pivot -= entry * row[j], own -= row[j] * residual[j];
        }
        inverse[i] = 1 / larger(pivot, all(1)),
        residual[i] = own;  // Only rounding makes a pivot less than 1.
      }

      for (int64_t s = 0; s < open; s += kWidth) {
        Floats a[kWidth] = {}, b[kWidth] = {};
        UNROLL_BY(8)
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
        UNROLL
        for (int64_t c = 0; c < kWidth; c++) {
          if (s + c >= open) break;
          const Floats llr = 2 * (b[c] + a[c] * soft[s + c]) / larger(1 - a[c] * variance[s + c], min_gap);
          const Floats size = magnitude(llr) > max_llr ? max_llr : magnitude(llr);
          *at(&detected_[stream_of_[s + c] * padded_ + first]) =
              llr == llr ? with_sign_of(size, llr) : Floats{};
        }
      }
    }
  }

  const Cancellation &job_;
  const int64_t n_, padded_, rows_, columns_;
  std::vector<std::unique_ptr<Propagator<BitVectors<1>>>> decoders_;
  Buffer<float> tiles_;
  Buffer<float> detected_, extrinsic_, llrs_;  // [streams, positions]
  Buffer<float> logs_;                         // [2, n] for a decoder. The first row stays zero.
  Buffer<float> work_;
  Buffer<int64_t> stream_of_;  // Of each of the first `open_` columns, which are the unsolved ones.
  int64_t open_ = 0;
};
