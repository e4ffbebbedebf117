// `Cancellation.plain` of `_iterative.py`. The detector has positions in the lanes.

class Canceller : public Passes<Canceller> {
 public:
  explicit Canceller(const Cancellation& job)
      : Passes(job),
        job_(job),
        rows_((job.observations + kWidth - 1) / kWidth * kWidth),
        columns_((job.streams + kWidth - 1) / kWidth * kWidth),
        tiles_(padded_ * rows_ * (columns_ + 1)),
        work_(kLanes * (2 * columns_ + rows_ * (columns_ + rows_ + kWidth + 3))) {
    std::fill_n(tiles_.data(), padded_ * rows_ * (columns_ + 1), 0.f);
  }

  void detect() {
    rows_ == 4 ? filter<4>() : rows_ == 8 ? filter<8>() : rows_ == 16 ? filter<16>() : filter<0>();
  }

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

  // Cancels a solved stream for good. The last open column takes its place, and zeros that one's.
  void remove(int64_t stream, int64_t column) {
    const float* const word = llrs(stream);
    for (int64_t first = 0; first < n_; first += kLanes) {
      const Floats sent = with_sign_of(all(1), *at(word + first));
      for (Floats *row = tile(first), *end = row + rows_ * (columns_ + 1); row < end; row += columns_ + 1)
        row[columns_] -= row[column] * sent, row[column] = row[open_], row[open_] = Floats{};
    }
  }

 private:
  static constexpr int64_t kWidth = 4;  // Streams, or rows, that are worked on together.

  // [rows, columns + 1] for the positions from `first` on: the gains, and last the observation.
  Floats* tile(int64_t first) const { return at(&tiles_[first * rows_ * (columns_ + 1)]); }

  // Soft cancellation and LMMSE. Knowing the rows as kRows, unless that is 0, unrolls the short loops.
  template <int kRows>
  __attribute__((noinline)) void filter() {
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
      const Floats* const gains = tile(first);
      for (int64_t s = 0; s < open; s++) {
        const int64_t place = stream_of_[s] * padded_ + first;
        soft[s] = soft_symbol(*at(&extrinsic_[place]) + feedback * *at(&detected_[place]));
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
          *at(&detected_[stream_of_[s + c] * padded_ + first]) = clipped(llr, max_llr);
        }
      }
    }
  }

  const Cancellation& job_;
  const int64_t rows_, columns_;
  Buffer<float> tiles_, work_;
};
