// `AmpCancellation.plain` of `_amp.py`. The lanes hold columns, so all rows of a block share each load of a
// channel.

class AmpDetector : public Passes<AmpDetector> {
 public:
  explicit AmpDetector(const Amp& job)
      : Passes(job),
        job_(job),
        tiles_(whole_vectors(job.columns) / kLanes),
        area_(job.rows * tiles_ * kLanes),
        users_(whole_groups(job.users)),
        antennas_(whole_groups(job.antennas)),
        channels_(tiles_ * users_ * (antennas_ + 1)),
        received_(tiles_ * antennas_ * job.rows),
        residual_(tiles_ * antennas_ * job.rows),
        turns_(tiles_ * job.streams * job.rows),
        sent_(users_ * job.rows),
        strengths_(tiles_ * job.users * kLanes),
        disturbance_(area_),
        soft_(job.streams * area_),
        known_(job.streams * area_),
        found_(job.streams * area_),
        word_(padded_),
        sums_(job.rows * kLanes),
        places_(n_) {
    for (int64_t i = 0; i < n_; i++)
      places_[i] = job.places[i] / job.columns * tiles_ * kLanes + job.places[i] % job.columns;
    clear(channels_, tiles_ * users_ * (antennas_ + 1)), clear(turns_, tiles_ * job.streams * job.rows);
    clear(received_, tiles_ * antennas_ * job.rows), clear(known_, job.streams * area_);
  }

  void load(int64_t block) {
    const int64_t users = job_.users, antennas = job_.antennas, rows = job_.rows, streams = job_.streams;
    for (int64_t u = 0; u < users; u++)
      for (int64_t a = 0; a < antennas; a++)
        to_tiles(job_.channels, (block * users + u) * antennas + a, &channels_[u * (antennas_ + 1) + a],
                 users_ * (antennas_ + 1));
    for (int64_t i = 0; i < antennas * rows; i++)
      to_tiles(job_.received, block * antennas * rows + i, &received_[i], antennas_ * rows);
    for (int64_t i = 0; i < streams * rows; i++)
      to_tiles(job_.turns, block * streams * rows + i, &turns_[i], streams * rows);
    for (int64_t tile = 0; tile < tiles_; tile++)
      for (int64_t u = 0; u < users; u++) {
        Floats sum{};
        for (int64_t a = 0; a < antennas; a++) sum += power(channels(tile)[u * (antennas_ + 1) + a]);
        *at(&strengths_[(tile * users + u) * kLanes]) = sum;
      }
    clear(residual_, tiles_ * antennas_ * rows), clear(soft_, streams * area_);
    std::fill_n(disturbance_.data(), area_, 1.f);
  }

  void detect() {
    for (int64_t column = 0; column < open_; column++) {
      const int64_t s = stream_of_[column];
      for (int64_t i = 0; i < n_; i += kLanes)
        *at(&word_[i]) = soft_symbol(*at(&extrinsic_[s * padded_ + i]) + *at(&detected_[s * padded_ + i]));
      to_grid(s);
    }
    for (int64_t tile = 0; tile < tiles_; tile++) cancel(tile), match(tile);
    for (int64_t column = 0; column < open_; column++) {
      const int64_t s = stream_of_[column];
      for (int64_t i = 0; i < n_; i++) detected_[s * padded_ + i] = found_[s * area_ + places_[i]];
    }
  }

  void remove(int64_t stream, int64_t) {
    for (int64_t i = 0; i < n_; i += kLanes) *at(&word_[i]) = with_sign_of(all(1), *at(llrs(stream) + i));
    to_grid(stream);
  }

 private:
  static constexpr int kGroup = kLanes == 16 ? 4 : 2;  // Sums of one row that the registers hold.
  static constexpr int64_t kTerms = 32;                // Of a sum, taken at a time to stay in the cache.

  static constexpr int64_t whole_groups(int64_t count) { return (count + kGroup - 1) / kGroup * kGroup; }
  static INLINE Floats power(const Complexes& x) { return x.real * x.real + x.imaginary * x.imaginary; }
  template <typename T>
  static void clear(const Buffer<T>& buffer, int64_t count) {
    std::memset(static_cast<void*>(buffer.data()), 0, count * sizeof(T));
  }

  // [users, antennas + 1]. The spare column keeps a device's row from sharing cache sets with the next.
  Complexes* channels(int64_t tile) const { return &channels_[tile * users_ * (antennas_ + 1)]; }
  int64_t place(int64_t stream, int64_t row, int64_t tile) const {
    return stream * area_ + (row * tiles_ + tile) * kLanes;
  }

  // Spreads one `row` of complex `values` over the tiles, which lie `stride` apart.
  void to_tiles(const float* values, int64_t row, Complexes* to, int64_t stride) const {
    for (int64_t first = 0; first < job_.columns; first += kLanes, to += stride) {
      const float* const from = values + 2 * (row * job_.columns + first);
      Floats parts[2] = {};
      if (first + kLanes <= job_.columns)
        parts[0] = *at(from), parts[1] = *at(from + kLanes);
      else
        std::memcpy(parts, from, 2 * (job_.columns - first) * sizeof(float));
      deinterleave<2>(parts);
      *to = {parts[0], parts[1]};
    }
  }

  void to_grid(int64_t stream) const {
    for (int64_t i = 0; i < n_; i++) known_[stream * area_ + places_[i]] = word_[i];
  }

  // The damped soft symbols, and the residual that they leave.
  __attribute__((noinline)) void cancel(int64_t tile) {
    const int64_t users = job_.users, antennas = job_.antennas, rows = job_.rows;
    const Floats damping = all(job_.damping), share = all(1.f / antennas);
    Floats* const interference = at(sums_.data());
    Complexes* const residual = &residual_[tile * antennas_ * rows];
    clear(sent_, users_ * rows), clear(sums_, rows * kLanes);
    for (int64_t s = 0; s < job_.streams; s++) {
      const Floats strength = *at(&strengths_[(tile * users + s % users) * kLanes]);
      Complexes* const sent = &sent_[s % users * rows];
      for (int64_t row = 0; row < rows; row++) {
        const Complexes turn = turns_[(tile * job_.streams + s) * rows + row];
        Floats& soft = *at(&soft_[place(s, row, tile)]);
        soft += damping * (*at(&known_[place(s, row, tile)]) - soft);
        interference[row] += power(turn) * strength * (1 - soft * soft);
        sent[row] = minus(sent[row], {turn.real * soft, turn.imaginary * soft});
      }
    }
    for (int64_t row = 0; row < rows; row++) {
      const Floats echo = (interference[row] *= share) / *at(&disturbance_[place(0, row, tile)]);
      for (int64_t i = row; i < antennas_ * rows; i += rows)
        residual[i] = plus(received_[tile * antennas_ * rows + i],
                           {residual[i].real * echo, residual[i].imaginary * echo});
    }
    add_product<false>(residual, antennas_, channels(tile), 1, antennas_ + 1, sent_.data(), users);
    for (int64_t row = 0; row < rows; row++) {
      Floats sum{};
      for (int64_t a = 0; a < antennas; a++) sum += power(residual[a * rows + row]);
      *at(&disturbance_[place(0, row, tile)]) = larger(1 + interference[row], job_.caution * sum * share);
    }
  }

  // The LLRs of the open streams, from matched filters on the residual.
  __attribute__((noinline)) void match(int64_t tile) {
    const int64_t users = job_.users, rows = job_.rows;
    Floats* const slopes = at(sums_.data());
    clear(sent_, users_ * rows);
    add_product<true>(sent_.data(), users_, channels(tile), antennas_ + 1, 1,
                      &residual_[tile * antennas_ * rows], job_.antennas);
    for (int64_t row = 0; row < rows; row++) slopes[row] = 4 / *at(&disturbance_[place(0, row, tile)]);
    for (int64_t column = 0; column < open_; column++) {
      const int64_t s = stream_of_[column];
      const Floats strength = *at(&strengths_[(tile * users + s % users) * kLanes]);
      const Complexes* const matched = &sent_[s % users * rows];
      for (int64_t row = 0; row < rows; row++) {
        const Complexes turn = turns_[(tile * job_.streams + s) * rows + row];
        const Floats own = power(turn) * strength * *at(&soft_[place(s, row, tile)]);
        const Floats sum = turn.real * matched[row].real + turn.imaginary * matched[row].imaginary + own;
        *at(&found_[place(s, row, tile)]) = clipped(sum * slopes[row], all(job_.max_llr));
      }
    }
  }

  // sums[i, row] += Σ_k left[i · across + k · along] · right[k, row], perhaps with `left` conjugated.
  // Each sum is taken in the order of k, so all builds round alike.
  template <bool kConjugate>
  void add_product(Complexes* sums, int64_t count, const Complexes* left, int64_t across, int64_t along,
                   const Complexes* right, int64_t terms) const {
    const int64_t rows = job_.rows;
    for (int64_t k = 0; k < terms; k += kTerms)
      for (int64_t i = 0; i < count; i += kGroup)
        for (int64_t row = 0; row < rows; row += row + 3 <= rows ? 3 : 1)
          (row + 3 <= rows ? add_patch<kConjugate, 3>
                           : add_patch<kConjugate, 1>)(sums + i * rows + row, left + i * across + k * along,
                                                       across, along, right + k * rows + row, rows,
                                                       std::min(kTerms, terms - k));
  }

  template <bool kConjugate, int kRows>
  static __attribute__((noinline)) void add_patch(Complexes* sums, const Complexes* left, int64_t across,
                                                  int64_t along, const Complexes* right, int64_t rows,
                                                  int64_t terms) {
    Floats real[kGroup * kRows], imaginary[kGroup * kRows];
    UNROLL
    for (int c = 0; c < kGroup * kRows; c++)
      real[c] = sums[c / kRows * rows + c % kRows].real,
      imaginary[c] = sums[c / kRows * rows + c % kRows].imaginary;
    for (int64_t k = 0; k < terms; k++, left += along, right += rows) UNROLL
    for (int c = 0; c < kGroup * kRows; c++) {
      const Complexes &h = left[c / kRows * across], &x = right[c % kRows];
      const Floats crossed = h.imaginary * x.imaginary, turned = h.imaginary * x.real;
      real[c] += kConjugate ? h.real * x.real + crossed : h.real * x.real - crossed;
      imaginary[c] += kConjugate ? h.real * x.imaginary - turned : h.real * x.imaginary + turned;
    }
    UNROLL
    for (int c = 0; c < kGroup * kRows; c++) sums[c / kRows * rows + c % kRows] = {real[c], imaginary[c]};
  }

  const Amp& job_;
  const int64_t tiles_, area_;             // Vectors in a row, and floats in a stream's grid.
  const int64_t users_, antennas_;         // Padded with zeros to whole groups.
  Buffer<Complexes> channels_;             // Each of these four has the tiles on its first axis.
  Buffer<Complexes> received_, residual_;  // [antennas, rows]
  Buffer<Complexes> turns_;                // [streams, rows]
  Buffer<Complexes> sent_;     // [users, rows] of one tile: minus what is sent, and then what is matched.
  Buffer<float> strengths_;    // [tiles, users]: each channel's power at all antennas together.
  Buffer<float> disturbance_;  // [rows, tiles]
  Buffer<float> soft_, known_, found_;  // [streams, rows, tiles]: damped and new symbols, and LLRs.
  Buffer<float> word_, sums_;
  Buffer<int32_t> places_;  // Of each coded bit in a stream's grid.
};
