// `Cancellation.passes` of `_iterative.py`, one block at a time: each stream's decoder, around a detector.

INLINE Floats with_sign_of(Floats size, Floats x) { return x > 0 ? size : -size; }

// The mean of ±1 with this LLR.
INLINE Floats soft_symbol(Floats llr) {
  const Floats odds = exponential(-magnitude(llr));
  return with_sign_of((1 - odds) / (1 + odds), llr);
}

// What is not a number becomes 0.
INLINE Floats clipped(Floats llr, Floats limit) {
  const Floats size = magnitude(llr) > limit ? limit : magnitude(llr);
  return llr == llr ? with_sign_of(size, llr) : Floats{};
}

// The Detector derives from it, and has `load(block)`, `detect()`, which writes `detected_` of the open
// streams, and `remove(stream, column)`, which is told of each stream that is solved.
template <typename Detector>
class Passes {
 public:
  explicit Passes(const Turbo& job)
      : n_(job.code.n),
        padded_(whole_vectors(n_)),
        detected_(job.streams * padded_),
        extrinsic_(job.streams * padded_),
        stream_of_(job.streams),
        turbo_(job),
        llrs_(job.streams * (padded_ + kLanes)),
        logs_(n_ + padded_) {
    for (int64_t s = 0; s < job.streams; s++) decoders_.emplace_back(new Propagator<BitVectors<1>>(job.code));
    std::fill_n(logs_.data(), n_, 0.f);
  }

  void decode(int64_t block) {
    Detector& detector = static_cast<Detector&>(*this);
    const int64_t streams = turbo_.streams, passes = turbo_.wanted[block] ? turbo_.code.iterations : 0;
    bool* const solved = turbo_.solved + block * streams;
    int32_t* const failed_checks = turbo_.failed_checks + block * streams;
    std::fill_n(solved, streams, false), std::fill_n(failed_checks, streams, 0);
    std::fill_n(detected_.data(), streams * padded_, 0.f),
        std::fill_n(extrinsic_.data(), streams * padded_, 0.f);
    std::fill_n(llrs_.data(), streams * (padded_ + kLanes), 0.f);
    if (passes) detector.load(block);

    int64_t pass = 0;
    for (open_ = 0; open_ < streams; open_++) stream_of_[open_] = open_;
    for (; pass < passes && open_; pass++) {
      detector.detect();
      for (int64_t column = open_ - 1; column >= 0; column--) {
        const int64_t s = stream_of_[column];
        float *const detected = &detected_[s * padded_], *const extrinsic = &extrinsic_[s * padded_];
        for (int64_t i = 0; i < n_; i += kLanes) *at(&logs_[n_ + i]) = *at(extrinsic + i) + *at(detected + i);
        const auto verdict = decoders_[s]->resume(logs_.data(), !pass, pass + 1 == passes, llrs(s));
        for (int64_t i = 0; i < n_; i += kLanes) *at(extrinsic + i) = *at(llrs(s) + i) - *at(detected + i);
        solved[s] = verdict.solved, failed_checks[s] = verdict.failed_sum_checks;
        if (solved[s]) stream_of_[column] = stream_of_[--open_], detector.remove(s, column);
      }
    }

    turbo_.passes_run[block] = pass;
    for (int64_t s = 0; s < streams; s++) {
      std::copy_n(llrs(s), n_, turbo_.llrs + (block * streams + s) * n_);
      std::copy_n(&extrinsic_[s * padded_], n_, turbo_.extrinsic + (block * streams + s) * n_);
    }
  }

 protected:
  float* llrs(int64_t stream) const { return &llrs_[stream * (padded_ + kLanes)]; }

  const int64_t n_, padded_;
  Buffer<float> detected_, extrinsic_;  // [streams, positions]
  Buffer<int64_t> stream_of_;           // Of each of the first `open_` columns, which are the unsolved ones.
  int64_t open_ = 0;

 private:
  const Turbo& turbo_;
  std::vector<std::unique_ptr<Propagator<BitVectors<1>>>> decoders_;
  Buffer<float> llrs_;
  Buffer<float> logs_;  // [2, n] for a decoder. The first row stays zero.
};
