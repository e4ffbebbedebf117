// A libFuzzer target for the kernels: any tables, sizes and floats. `tests/native/check.sh` builds and runs
// it.
//
// A job is either refused by its `fault`, or must run clean in every build. Belief propagation, Viterbi and
// the front end must also give the same bits in all of them, and for a block whatever was decoded before it.
#include <cstdio>
#include <cstdlib>
#include <random>

#include "jobs.h"

namespace {

using namespace aircomp;

// The fuzzer's bytes, and then a generator that they seed, so that a short input fills a whole job.
class Input {
 public:
  Input(const uint8_t* bytes, size_t size)
      : bytes_(bytes), end_(bytes + size), random_(size ? bytes[size - 1] : 0) {}
  int byte() { return bytes_ < end_ ? *bytes_++ : random_() % 251; }
  // Nearly always from `low` to `high`, and now and then anything.
  int64_t number(int64_t low, int64_t high) {
    const int choice = byte();
    if (choice < 254)
      return low + (choice + 254 * (high - low < 254 ? 0 : byte())) % (std::max(high, low) - low + 1);
    return int64_t(uint64_t(int64_t(int8_t(byte()))) << byte() % 64);
  }
  // Two equal blocks with another between them.
  std::vector<float> blocks(int64_t size) {
    const int wild = byte() % 4 ? 0 : byte(), coarse = byte() % 2;
    const float scale = std::ldexp(1.f, byte() % 24 - 16);
    const float odd[] = {NAN, INFINITY, -INFINITY, 3e38f, -3e38f, 1e-42f, -1e30f, 0.f};
    std::vector<float> values(3 * size);
    for (int64_t i = 0; i < 2 * size; i++)
      values[i] = byte() < wild ? odd[byte() % 8] : -scale * (coarse ? byte() % 3 : byte() + byte() / 256.f);
    std::copy_n(values.begin(), size, values.begin() + 2 * size);
    tame = !wild;
    return values;
  }
  bool tame = true;

 private:
  const uint8_t *bytes_, *end_;
  std::minstd_rand random_;
};

void require(bool condition, const char* what) {
  if (!condition) std::fprintf(stderr, "Not so: %s\n", what), std::abort();
}

template <typename T>
bool same(const T* first, const T* second, size_t count) {
  return !count || !std::memcmp(first, second, count * sizeof(T));
}

template <typename T>
bool repeats(const std::vector<T>& blocks) {
  return same(blocks.data(), blocks.data() + blocks.size() / 3 * 2, blocks.size() / 3);
}

bool fits(int64_t size, int64_t most) { return 0 <= size && size <= most; }

int64_t quadrature_of(int64_t users, Input& input) {
  return input.byte() > 250 ? input.number(0, 5) : users % 2 ? 0 : input.byte() % 2 * (users / 2);
}

template <typename Job>
void try_passes(void (*Kernels::*kernel)(const Job&, Blocks&), Job& job, bool comparable, Input& input) {
  const bool wanted[] = {true, input.byte() % 2 == 0, true};
  std::vector<float> first;
  for (const Kernels* build : runnable_kernels()) {
    std::vector<float> llrs(3 * job.streams * job.code.n), extrinsic(llrs.size());
    std::vector<int32_t> failed(3 * job.streams), passes(3);
    const auto solved = std::make_unique<bool[]>(3 * job.streams);
    job.wanted = wanted, job.llrs = llrs.data();
    job.extrinsic = extrinsic.data(), job.solved = solved.get(), job.failed_checks = failed.data();
    job.passes_run = passes.data();
    Blocks blocks(3);
    (build->*kernel)(job, blocks);
    for (float llr : extrinsic) require(std::isfinite(llr), "an LLR is finite");
    require(repeats(llrs) && repeats(extrinsic) && repeats(passes), "blocks are independent");
    if (first.empty()) first = llrs;
    require(!comparable || same(first.data(), llrs.data(), first.size()), "builds cancel alike");
  }
}

void try_cancellation(const Propagation& code, bool comparable, Input& input) {
  Cancellation job{};
  job.code = code, job.streams = input.number(1, 9), job.observations = input.number(1, 7);
  job.feedback = 0.4f, job.max_llr = 25, job.min_gap = 1e-5f;
  if (job.fault() || job.streams * job.observations > 100) return;
  const std::vector<float> received = input.blocks(job.observations * code.n);
  const std::vector<float> gains = input.blocks(job.streams * job.observations * code.n);
  job.received = received.data(), job.gains = gains.data();
  try_passes(&Kernels::cancel, job, comparable, input);
}

void try_amp(const Propagation& code, bool comparable, Input& input) {
  Amp job{};
  job.code = code, job.users = input.number(1, 6), job.antennas = input.number(1, 7);
  if (!fits(job.users, 40) || !fits(job.antennas, 40)) return;
  job.streams = input.byte() < 250 ? job.users << input.byte() % 2 : input.number(0, 9);
  job.rows = input.number(1, 8), job.columns = input.number(1, 40);
  if (!fits(job.streams, 80) || !fits(job.rows, 16) || !fits(job.columns, 64)) return;
  job.damping = 0.7f, job.caution = 0.5f, job.max_llr = 25;
  const int64_t area = job.rows * job.columns;
  std::vector<int32_t> places(code.n);
  for (int32_t& place : places) place = input.number(0, area - 1);
  job.places = places.data();
  if (job.fault()) return;
  const std::vector<float> received = input.blocks(2 * job.antennas * area);
  const std::vector<float> channels = input.blocks(2 * job.users * job.antennas * job.columns);
  const std::vector<float> turns = input.blocks(2 * job.streams * area);
  job.received = received.data(), job.channels = channels.data(), job.turns = turns.data();
  try_passes(&Kernels::amp, job, comparable, input);
}

void try_propagation(Input& input, bool cancelling) {
  Propagation job{};
  job.users = cancelling && input.byte() < 250 ? 1 : input.number(0, 6);
  job.quadrature = quadrature_of(job.users, input);
  job.size = fits(job.users, 6) && job.users && input.byte() < 250
                 ? 1 << job.users
                 : input.number(3, input.byte() < 240 ? 13 : 257);
  job.checks = input.number(1, 40), job.layers = input.number(1, 4),
  job.degree = input.number(1, input.byte() < 230 ? 6 : 24);
  if (!fits(job.size, 300) || !fits(job.checks, 64) || !fits(job.layers, 8) || !fits(job.degree, 24)) return;
  const int form = input.byte() % 4;  // Any table; circulants; or a table that is wrongly said to have them.
  const int64_t columns = job.degree + input.byte() % 3;
  job.n = form ? columns * job.checks : input.number(1, 100),
  job.k = input.number(1, std::clamp<int64_t>(job.n, 1, 500));
  job.lifting = !form ? 0 : input.byte() < 250 ? job.checks : input.number(0, 64);
  if (!fits(job.n, 1000) || !fits(job.k, 1000)) return;
  job.iterations = input.number(1, 4), job.patience = input.number(0, 3);
  job.flooding = input.byte() % 2, job.stop_early = input.byte() % 2;
  job.log_likelihood_floor = -25, job.message_floor = 1e-6f, job.belief_floor = 1e-30f;

  std::vector<int32_t> variables, coefficients, positions;
  for (int64_t layer = 0; layer < job.layers; layer++)
    for (int64_t slot = 0, first = input.byte(); slot < job.degree; slot++) {
      const int64_t column = (first + slot) % columns, shift = input.byte(), padding = input.byte() % 8 == 0;
      for (int64_t check = 0; check < job.checks; check++)
        variables.push_back(form < 2  ? input.number(-1, job.n - 1)
                            : padding ? -1
                                      : column * job.checks + (shift + check) % job.checks);
      coefficients.push_back(input.number(0, job.size - 1));
    }
  const bool in_order = input.byte() % 2;
  for (int64_t i = 0; i < job.k; i++) positions.push_back(in_order ? i : input.number(0, job.n - 1));
  job.variables = variables.data(), job.coefficients = coefficients.data(), job.positions = positions.data();
  if (job.fault() || job.iterations > 8) return;
  if (cancelling) return (input.byte() % 2 ? try_amp : try_cancellation)(job, form >= 2, input);

  const std::vector<float> logs = input.blocks(job.size * job.n);
  std::vector<float> first;
  for (const Kernels* build : runnable_kernels()) {
    std::vector<float> posterior(3 * job.levels() * job.k);
    std::vector<int32_t> found(3 * job.k), failed(3), iterations(3);
    bool solved[3];
    job.log_likelihoods = logs.data(), job.posterior = posterior.data(), job.found = found.data();
    job.solved = solved, job.failed_sum_checks = failed.data(), job.iterations_run = iterations.data();
    Blocks blocks(3);
    build->propagate(job, blocks);
    for (int32_t sum : found) require(fits(sum, job.levels() - 1), "a sum is a level");
    require(repeats(posterior) && repeats(found) && repeats(iterations), "blocks are independent");
    if (first.empty()) first = posterior;
    require(form < 2 || same(first.data(), posterior.data(), first.size()), "builds propagate alike");
  }
}

void try_search(Input& input) {
  Search job{};
  job.users = input.number(1, 5), job.memory = input.number(1, 6), job.steps = input.number(1, 20);
  job.quadrature = quadrature_of(job.users, input);
  if (!fits(job.memory, 20) || !fits(job.steps, 40)) return;
  for (int64_t* taps : {&job.first_taps, &job.second_taps})
    *taps =
        input.byte() < 250 ? input.byte() % (1 << job.memory) | 1 << job.memory | 1 : input.number(0, 600);
  job.k = input.byte() < 250 ? job.steps - input.byte() % 2 * job.memory : input.number(0, 40);
  job.keep = input.byte() % 2 ? input.number(1, 100) : 0;
  job.systematic = input.byte() % 2, job.soft = input.byte() % 2, job.unreached = -1e30f;
  if (job.fault() || (job.keep ? job.keep : 1 << job.users * job.memory) << job.users > 1 << 13) return;

  const std::vector<float> likelihoods = input.blocks(2 * job.steps << job.users);
  std::vector<int32_t> first;
  for (const Kernels* build : runnable_kernels()) {
    std::vector<int32_t> sums(job.soft ? 0 : 3 * job.k);
    std::vector<float> margins(job.soft ? 0 : 3 * job.calls()),
        posterior(job.soft ? 3 * job.levels() * job.k : 0), score(3);
    job.likelihoods = likelihoods.data(), job.sums = sums.data(), job.margins = margins.data();
    job.posterior = posterior.data(), job.score = score.data();
    Blocks blocks(3);
    build->search(job, blocks);
    for (int32_t sum : sums) require(fits(sum, job.levels() - 1), "a sum is a level");
    if (!input.tame) continue;
    require(repeats(sums) && repeats(margins) && repeats(posterior), "blocks are independent");
    if (first.empty()) first = sums;
    require(first == sums, "builds find the same path");
  }
}

void try_capture(Input& input) {
  Capture job{};
  job.users = input.number(1, 4), job.antennas = input.number(1, 3), job.symbols = input.number(0, 35);
  job.fft_size = input.byte() < 250 ? 16 << input.byte() % 3 : input.number(0, 70);
  if (!fits(job.users, 8) || !fits(job.antennas, 8) || !fits(job.symbols, 40) || !fits(job.fft_size, 128))
    return;
  job.prefix = input.number(0, job.fft_size), job.slot = input.byte() % 2 ? input.number(0, 200) : 0;
  job.data_columns = input.number(0, job.fft_size), job.pilot_columns = input.number(0, 4);
  job.taps = input.number(1, 90), job.slots = input.number(0, 4);
  for (int64_t size : {job.slots, job.prefix, job.slot, job.data_columns, job.pilot_columns, job.taps})
    if (!fits(size, 300)) return;
  const int64_t search = input.byte() % 70;
  job.precursor = input.number(0, job.taps - 1), job.start = input.number(0, search);
  job.window = job.frame() + search, job.noise_amplitude = input.byte() % 3;
  for (uint32_t& word : job.noise_key) word = input.byte();
  std::vector<int32_t> bins(job.data_columns + job.pilot_columns);
  for (int32_t& bin : bins) bin = input.number(0, job.fft_size - 1);
  job.bins = bins.data();
  if (job.fault()) return;

  // Each array has just its own size, so that the sanitizer sees a read past its end.
  bool tame = true;
  const auto floats = [&](int64_t count) {
    const std::vector<float> thrice = input.blocks(count);
    tame &= input.tame;
    return std::vector<float>(thrice.begin(), thrice.begin() + count);
  };
  const std::vector<float> data = floats(2 * job.users * job.symbols * job.data_columns),
                           pilots = floats(2 * job.users * job.symbols * job.pilot_columns),
                           preamble = floats(2 * job.slot), cfo = floats(job.users),
                           responses = floats(2 * job.users * job.antennas * job.taps);
  const std::vector<float> factors = floats(2 * job.users * job.slots);
  job.factors = factors.data();
  bool active[8];
  for (bool& sends : active) sends = input.byte() % 4;
  job.data = data.data(), job.pilots = pilots.data(), job.preamble = preamble.data(), job.active = active;
  job.cfo = cfo.data(), job.responses = responses.data();
  std::vector<float> first;
  for (const Kernels* build : runnable_kernels()) {
    std::vector<float> samples(2 * job.antennas * job.window, NAN);
    job.samples = samples.data();
    Blocks antennas(job.antennas);
    build->capture(job, antennas);
    if (!tame) continue;
    for (float sample : samples) require(std::isfinite(sample), "a sample is finite");
    if (first.empty()) first = samples;
    require(first == samples, "builds capture alike");
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* bytes, size_t size) {
  Input input(bytes, size);
  const int kernel = input.byte() % 4;
  if (kernel == 3)
    try_capture(input);
  else
    kernel ? try_propagation(input, kernel == 2) : try_search(input);
  return 0;
}

#ifdef RANDOM_INPUTS  // For a compiler without libFuzzer.
int main() {
  std::minstd_rand random;
  for (int run = 0; run < RANDOM_INPUTS; run++) {
    uint8_t bytes[32];
    for (uint8_t& byte : bytes) byte = random();
    LLVMFuzzerTestOneInput(bytes, sizeof bytes);
  }
  std::printf("%d inputs ran in %zu builds.\n", RANDOM_INPUTS, runnable_kernels().size());
}
#endif
