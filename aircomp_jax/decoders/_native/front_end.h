// `Air.capture` of `Air.radiate`, one antenna at a time.
//
// The window begins as noise. The frame is added to it in pieces that stay in the cache: each slot's
// preambles, and then a few OFDM symbols of all devices. The inverse FFT has a symbol in each lane, and the
// filter a sample.

// Complex samples as two real arrays, whose indices run from -margin to count + margin - 1.
struct Planes {
  Planes(int64_t count, int64_t margin)
      : size(whole_vectors(count + 2 * margin)),
        store(2 * size),
        real(&store[margin]),
        imaginary(&store[size + margin]) {}
  void clear(int64_t first, int64_t last) const {
    for (float* part : {real, imaginary}) std::memset(part + first, 0, (last - first) * sizeof(float));
  }
  // Without `volatile`, GCC loads a vector again for each use, and most of these span two cache lines.
  INLINE Complexes read(int64_t first) const {
    return {*static_cast<volatile Floats*>(at(real + first)),
            *static_cast<volatile Floats*>(at(imaginary + first))};
  }
  INLINE void write(int64_t first, Complexes values) const {
    *at(real + first) = values.real, *at(imaginary + first) = values.imaginary;
  }

  const int64_t size;
  const Buffer<float> store;
  float *const real, *const imaginary;
};

// exp(2πj cycles), in double precision.
struct Phasor {
  explicit Phasor(double cycles) : real(std::cos(kTurn * cycles)), imaginary(std::sin(kTurn * cycles)) {}
  INLINE void turn_by(const Phasor& other) {
    const double turned = real * other.real - imaginary * other.imaginary;
    imaginary = real * other.imaginary + imaginary * other.real, real = turned;
  }

  static constexpr double kTurn = 2 * 3.14159265358979324;
  double real, imaginary;
};

class FrontEnd {
 public:
  explicit FrontEnd(const Capture& job)
      : job_(job),
        step_(job.fft_size + job.prefix),
        longest_(std::max(job.slot, std::min(job.symbols, kPiece) * step_)),
        margin_(whole_vectors(job.taps + kStretch)),
        places_(job.data_columns + job.pilot_columns),
        twiddles_(job.fft_size),
        body_(job.fft_size),
        carriers_(job.users * kStretch, 0),
        sent_(longest_, margin_),
        arriving_(longest_, margin_) {
    for (int64_t column = 0; column < job.data_columns + job.pilot_columns; column++) {
      places_[column] = 0;
      for (int64_t bit = 1; bit < job.fft_size; bit *= 2)
        places_[column] = 2 * places_[column] + !!(job.bins[column] & bit);
    }
    tabulate(1.0 / job.fft_size, job.fft_size / 2, &twiddles_[0], &twiddles_[job.fft_size / 2]);
    for (int64_t user = 0; user < job.users; user++)
      tabulate(job.cfo[user], kStretch, carriers_.real + user * kStretch,
               carriers_.imaginary + user * kStretch);
    sent_.clear(-margin_, 0);
  }

  void capture(int64_t antenna) {
    draw_noise(antenna);
    for (int64_t slot = 0; job_.slot && slot < job_.slots; slot++) {
      const Piece piece = begin(antenna, slot * job_.slot, job_.slot);
      for (int64_t user = 0; user < job_.users; user++) {
        const float *const factor = job_.factors + 2 * (user * job_.slots + slot), *from = job_.preamble;
        if (!job_.active[user] || !(factor[0] || factor[1])) continue;
        for (int64_t t = 0; t < job_.slot; t++, from += 2) {
          sent_.real[t] = from[0] * factor[0] - from[1] * factor[1];
          sent_.imaginary[t] = from[0] * factor[1] + from[1] * factor[0];
        }
        add_arrival(piece, user);
      }
      add_to_window(piece);
    }
    for (int64_t first = 0; first < job_.symbols; first += kPiece) {
      const int64_t symbols = std::min(kPiece, job_.symbols - first);
      const Piece piece = begin(antenna, job_.slots * job_.slot + first * step_, symbols * step_);
      for (int64_t user = 0; user < job_.users; user++) {
        if (!job_.active[user]) continue;
        for (int64_t s = 0; s < symbols; s += kLanes)
          modulate(user * job_.symbols + first + s, std::min<int64_t>(kLanes, symbols - s), s * step_);
        add_arrival(piece, user);
      }
      add_to_window(piece);
    }
  }

 private:
  // These two are alike in every build, so that all round alike.
  static constexpr int64_t kPiece = 16;            // OFDM symbols.
  static constexpr int64_t kStretch = 64;          // Samples that share a step of the carrier.
  static constexpr int kFiltered = 4, kDrawn = 2;  // Vectors that are computed together.

  // What arrives of a piece: `length` samples, from sample `time` of the frame on.
  struct Piece {
    int64_t antenna, time, length;
  };

  // exp(2πj rate t) for t = 0 .. count - 1.
  static void tabulate(double rate, int64_t count, float* real, float* imaginary) {
    const Phasor step(rate);
    Phasor now(0);
    for (int64_t t = 0; t < count; t++, now.turn_by(step)) real[t] = now.real, imaginary[t] = now.imaginary;
  }

  void draw_noise(int64_t antenna) {
    const int64_t window = job_.window;
    for (int64_t first = 0; first < window; first += kDrawn * kLanes) {
      Complexes noise[kDrawn];
      complex_normal<kDrawn>(job_.noise_key, antenna * window + first, job_.antennas * window,
                             job_.noise_amplitude, noise);
      Floats samples[2 * kDrawn];
      UNROLL
      for (int v = 0; v < kDrawn; v++) {
        samples[2 * v] = noise[v].real, samples[2 * v + 1] = noise[v].imaginary;
        interleave<2>(samples + 2 * v);
      }
      float* const to = job_.samples + 2 * (antenna * window + first);
      if (first + kDrawn * kLanes <= window)
        std::memcpy(to, samples, sizeof samples);
      else
        std::memcpy(to, samples, 2 * (window - first) * sizeof(float));
    }
  }

  // Makes room for `count` samples that are sent from sample `time` of the frame on.
  Piece begin(int64_t antenna, int64_t time, int64_t count) {
    sent_.clear(count, count + margin_);
    arriving_.clear(0, count + margin_);
    return {antenna, time - job_.precursor, count + job_.taps - 1};
  }

  // `Ofdm.modulate` for so many `lanes` of the grid's rows from `row` on. It writes `sent_` from `first` on.
  void modulate(int64_t row, int64_t lanes, int64_t first) {
    const int64_t size = job_.fft_size, prefix = job_.prefix, step = step_;
    std::memset(static_cast<void*>(body_.data()), 0, size * sizeof(Complexes));
    place(job_.data + 2 * row * job_.data_columns, job_.data_columns, &places_[0], lanes);
    place(job_.pilots + 2 * row * job_.pilot_columns, job_.pilot_columns, &places_[job_.data_columns], lanes);
    inverse_fft();
    const float unitary = 1 / std::sqrt(double(size));
    for (int part = 0; part < 2; part++) {
      float* const symbols = (part ? sent_.imaginary : sent_.real) + first;
      for (int64_t t = 0; t < size; t += kLanes) {
        Floats rows[kLanes];
        UNROLL
        for (int i = 0; i < kLanes; i++) rows[i] = reinterpret_cast<Floats*>(&body_[t + i])[part] * unitary;
        interleave<kLanes>(rows);
        UNROLL
        for (int lane = 0; lane < kLanes; lane++)
          if (lane < lanes) *at(symbols + lane * step + prefix + t) = rows[lane];
      }
      for (int64_t lane = 0; lane < lanes; lane++)
        std::memcpy(symbols + lane * step, symbols + lane * step + size, prefix * sizeof(float));
    }
  }

  // Puts the `rows` of a grid in the lanes of `body_`: whole vectors by transposing, and the rest one by one.
  __attribute__((noinline)) void place(const float* rows, int64_t columns, const int32_t* places,
                                       int64_t lanes) {
    int64_t column = 0;
    for (; column + kLanes / 2 <= columns; column += kLanes / 2) {
      Floats parts[kLanes];
      UNROLL
      for (int lane = 0; lane < kLanes; lane++)
        parts[lane] = lane < lanes ? *at(rows + 2 * (lane * columns + column)) : all(0);
      interleave<kLanes>(parts);
      UNROLL
      for (int i = 0; i < kLanes / 2; i++) body_[places[column + i]] = {parts[2 * i], parts[2 * i + 1]};
    }
    for (; column < columns; column++) {
      float* const to = reinterpret_cast<float*>(&body_[places[column]]);
      for (int64_t lane = 0; lane < lanes; lane++) {
        const float* const from = rows + 2 * (lane * columns + column);
        to[lane] = from[0], to[kLanes + lane] = from[1];
      }
    }
  }

  // Of `body_`, in place, from bins in bit-reversed order.
  void inverse_fft() {
    const int64_t size = job_.fft_size;
    Complexes* const x = body_.data();
    for (int64_t half = 1, stride = size / 2; half < size; half *= 2, stride /= 2)
      for (int64_t i = 0; i < half; i++) {
        const Complexes twiddle{all(twiddles_[i * stride]), all(twiddles_[size / 2 + i * stride])};
        for (int64_t j = i; j < size; j += 2 * half) {
          const Complexes even = x[j], odd = times(x[j + half], twiddle);
          x[j] = plus(even, odd), x[j + half] = minus(even, odd);
        }
      }
  }

  // Adds `sent_` to `arriving_`, filtered by a device's channel and turned by its carrier.
  void add_arrival(const Piece& piece, int64_t user) {
    const int64_t taps = job_.taps;
    const float* const response = job_.responses + 2 * (user * job_.antennas + piece.antenna) * taps;
    const double cfo = job_.cfo[user];
    const Phasor by_stretch(cfo * kStretch);
    Phasor coarse(cfo * piece.time);
    for (int64_t first = 0; first < piece.length; first += kStretch, coarse.turn_by(by_stretch)) {
      const Complexes turn{all(coarse.real), all(coarse.imaginary)};
      for (int64_t t = first; t < first + kStretch; t += kFiltered * kLanes) {
        Complexes filtered[kFiltered];
        UNROLL
        for (int v = 0; v < kFiltered; v++) filtered[v] = {all(0), all(0)};
        for (int64_t lag = 0; lag < taps; lag++) {
          const Complexes tap{all(response[2 * lag]), all(response[2 * lag + 1])};
          UNROLL
          for (int v = 0; v < kFiltered; v++)
            filtered[v] = plus(filtered[v], times(sent_.read(t + v * kLanes - lag), tap));
        }
        UNROLL
        for (int v = 0; v < kFiltered; v++) {
          const int64_t now = t + v * kLanes;
          const Complexes carrier = times(carriers_.read(user * kStretch + now - first), turn);
          arriving_.write(now, plus(arriving_.read(now), times(filtered[v], carrier)));
        }
      }
    }
  }

  // What arrives before the frame's first sample is cut off, as is what follows the window.
  void add_to_window(const Piece& piece) {
    const int64_t offset = piece.antenna * job_.window + job_.start + piece.time;
    const int64_t end = std::min(piece.length, job_.window - job_.start - piece.time);
    int64_t t = std::max<int64_t>(-piece.time, 0);
    for (; t + kLanes <= end; t += kLanes) {
      float* const to = job_.samples + 2 * (offset + t);
      Floats samples[2] = {*at(arriving_.real + t), *at(arriving_.imaginary + t)};
      interleave<2>(samples);
      *at(to) += samples[0], *at(to + kLanes) += samples[1];
    }
    for (; t < end; t++) {
      float* const to = job_.samples + 2 * (offset + t);
      to[0] += arriving_.real[t], to[1] += arriving_.imaginary[t];
    }
  }

  const Capture& job_;
  const int64_t step_, longest_;  // The samples of an OFDM symbol, and of the longest piece.
  const int64_t margin_;          // The zeros on each side of a piece.
  Buffer<int32_t> places_;        // Each column's bin, with its bits reversed.
  Buffer<float> twiddles_;        // Half a turn: the real parts, and then the imaginary ones.
  Buffer<Complexes> body_;        // [fft_size]
  Planes carriers_;               // [users, kStretch]
  Planes sent_, arriving_;        // A piece of one device, and what arrives of all devices' pieces.
};
