// The kernels as XLA custom calls: they check shapes, pick a build, and share the blocks among threads.
#include <condition_variable>
#include <mutex>

#include "jobs.h"
#include "xla/ffi/api/ffi.h"

namespace aircomp {
namespace {

namespace ffi = xla::ffi;

template <typename Buffer>
bool has_shape(const Buffer& buffer, std::initializer_list<int64_t> shape) {
  return std::equal(shape.begin(), shape.end(), buffer.dimensions().begin(), buffer.dimensions().end());
}

template <typename T>
bool read(const ffi::Dictionary& attributes, const char* name, T& value) {
  const auto found = attributes.get<T>(name);
  if (found.has_value()) value = *found;
  return found.has_value();
}

const std::vector<const Kernels*>& builds() {
  static const std::vector<const Kernels*> runnable = runnable_kernels();
  return runnable;
}

// The caller works too, and waits only for helpers that have begun, so a busy pool cannot hold it up.
template <typename Job>
ffi::Error run(void (*Kernels::*kernel)(const Job&, Blocks&), const Job& job, int64_t count,
               const ffi::Dictionary& attributes, ffi::ThreadPool pool) {
  int64_t build = 0;
  bool threaded = false;
  read(attributes, "build", build), read(attributes, "threaded", threaded);
  struct Team {
    explicit Team(int64_t count) : blocks(count) {}
    Blocks blocks;
    std::mutex mutex;
    std::condition_variable idle;
    int working = 0;
    bool closed = false, out_of_memory = false;
  };
  const int64_t fastest = builds().size() - 1;
  const auto team = std::make_shared<Team>(count);
  const auto work = [team, &job, decode = builds()[std::clamp<int64_t>(build, 0, fastest)]->*kernel] {
    std::unique_lock lock(team->mutex);
    if (team->closed) return;
    team->working++;
    lock.unlock();
    bool out_of_memory = false;
    try {
      decode(job, team->blocks);
    } catch (const std::bad_alloc&) {
      out_of_memory = true;
    }
    lock.lock();
    team->out_of_memory |= out_of_memory;
    team->working--;
    team->idle.notify_all();
  };
  for (int64_t helper = 1; threaded && helper < std::min(count, pool.num_threads()); helper++)
    pool.Schedule([work] { work(); });
  work();
  std::unique_lock lock(team->mutex);
  team->closed = true;
  team->idle.wait(lock, [&] { return !team->working; });
  return team->out_of_memory ? ffi::Error(ffi::ErrorCode::kResourceExhausted, "A kernel is out of memory.")
                             : ffi::Error::Success();
}

using Floats = ffi::BufferR3<ffi::F32>;
template <ffi::DataType type>
using Out = ffi::ResultBuffer<type>;

// The graph of a job and its settings, or false if they are not all there and of one shape.
bool read_code(Propagation& job, ffi::BufferR3<ffi::S32> variables, ffi::BufferR2<ffi::S32> coefficients,
               ffi::BufferR1<ffi::S32> positions, const ffi::Dictionary& attributes) {
  const auto graph = variables.dimensions();
  job.k = positions.dimensions()[0], job.layers = graph[0], job.degree = graph[1], job.checks = graph[2];
  job.variables = variables.typed_data(), job.coefficients = coefficients.typed_data();
  job.positions = positions.typed_data();
#define READ(name) read(attributes, #name, job.name)
  return has_shape(coefficients, {graph[0], graph[1]}) && READ(users) && READ(quadrature) && READ(lifting) &&
         READ(iterations) && READ(patience) && READ(flooding) && READ(stop_early) &&
         READ(log_likelihood_floor) && READ(message_floor) && READ(belief_floor);
}

ffi::Error misfit() {
  return ffi::Error::InvalidArgument("The shapes of the inputs and the results do not fit one another.");
}

ffi::Error propagate(Floats logs, ffi::BufferR3<ffi::S32> variables, ffi::BufferR2<ffi::S32> coefficients,
                     ffi::BufferR1<ffi::S32> positions, Out<ffi::F32> posterior, Out<ffi::S32> found,
                     Out<ffi::PRED> solved, Out<ffi::S32> failed_sum_checks, Out<ffi::S32> iterations_run,
                     ffi::Dictionary attributes, ffi::ThreadPool pool) {
  const int64_t blocks = logs.dimensions()[0];
  Propagation job{};
  job.size = logs.dimensions()[1], job.n = logs.dimensions()[2], job.log_likelihoods = logs.typed_data();
  job.posterior = posterior->typed_data(), job.found = found->typed_data(), job.solved = solved->typed_data();
  job.failed_sum_checks = failed_sum_checks->typed_data(), job.iterations_run = iterations_run->typed_data();
  if (!read_code(job, variables, coefficients, positions, attributes)) return misfit();
  if (const char* fault = job.fault()) return ffi::Error::InvalidArgument(fault);
  if (!has_shape(*posterior, {blocks, job.levels(), job.k}) || !has_shape(*found, {blocks, job.k}) ||
      !has_shape(*solved, {blocks}) || !has_shape(*failed_sum_checks, {blocks}) ||
      !has_shape(*iterations_run, {blocks}))
    return misfit();
  return run(&Kernels::propagate, job, blocks, attributes, pool);
}

// The part of a job that all detectors share, or false if it does not fit so many `blocks` and its streams.
bool read_turbo(Turbo& job, int64_t blocks, ffi::BufferR1<ffi::PRED> wanted, Out<ffi::F32> llrs,
                Out<ffi::F32> extrinsic, Out<ffi::PRED> solved, Out<ffi::S32> failed_checks,
                Out<ffi::S32> passes_run, const ffi::Dictionary& attributes) {
  const int64_t streams = job.streams, n = job.code.n;
  job.code.size = 2, job.wanted = wanted.typed_data();
  job.llrs = llrs->typed_data(), job.extrinsic = extrinsic->typed_data(), job.solved = solved->typed_data();
  job.failed_checks = failed_checks->typed_data(), job.passes_run = passes_run->typed_data();
  return READ(max_llr) && has_shape(wanted, {blocks}) && has_shape(*llrs, {blocks, streams, n}) &&
         has_shape(*extrinsic, {blocks, streams, n}) && has_shape(*solved, {blocks, streams}) &&
         has_shape(*failed_checks, {blocks, streams}) && has_shape(*passes_run, {blocks});
}

ffi::Error cancel(Floats received, ffi::BufferR4<ffi::F32> gains, ffi::BufferR1<ffi::PRED> wanted,
                  ffi::BufferR3<ffi::S32> variables, ffi::BufferR2<ffi::S32> coefficients,
                  ffi::BufferR1<ffi::S32> positions, Out<ffi::F32> llrs, Out<ffi::F32> extrinsic,
                  Out<ffi::PRED> solved, Out<ffi::S32> failed_checks, Out<ffi::S32> passes_run,
                  ffi::Dictionary attributes, ffi::ThreadPool pool) {
  const auto shape = gains.dimensions();
  const int64_t blocks = shape[0];
  Cancellation job{};
  job.streams = shape[1], job.observations = shape[2], job.code.n = shape[3];
  job.received = received.typed_data(), job.gains = gains.typed_data();
  if (!read_code(job.code, variables, coefficients, positions, attributes) ||
      !read_turbo(job, blocks, wanted, llrs, extrinsic, solved, failed_checks, passes_run, attributes) ||
      !READ(feedback) || !READ(min_gap) || !has_shape(received, {blocks, shape[2], shape[3]}))
    return misfit();
  if (const char* fault = job.fault()) return ffi::Error::InvalidArgument(fault);
  return run(&Kernels::cancel, job, blocks, attributes, pool);
}

template <typename Buffer>
float* floats(Buffer& complexes) {
  return static_cast<float*>(complexes.untyped_data());
}

using Grids = ffi::BufferR4<ffi::C64>;

ffi::Error amp(Grids received, Grids channels, Grids turns, ffi::BufferR1<ffi::PRED> wanted,
               ffi::BufferR1<ffi::S32> places, ffi::BufferR3<ffi::S32> variables,
               ffi::BufferR2<ffi::S32> coefficients, ffi::BufferR1<ffi::S32> positions, Out<ffi::F32> llrs,
               Out<ffi::F32> extrinsic, Out<ffi::PRED> solved, Out<ffi::S32> failed_checks,
               Out<ffi::S32> passes_run, ffi::Dictionary attributes, ffi::ThreadPool pool) {
  const auto shape = received.dimensions();
  const int64_t blocks = shape[0];
  Amp job{};
  job.antennas = shape[1], job.rows = shape[2], job.columns = shape[3], job.code.n = places.dimensions()[0];
  job.users = channels.dimensions()[1], job.streams = turns.dimensions()[1], job.places = places.typed_data();
  job.received = floats(received), job.channels = floats(channels), job.turns = floats(turns);
  if (!read_code(job.code, variables, coefficients, positions, attributes) ||
      !read_turbo(job, blocks, wanted, llrs, extrinsic, solved, failed_checks, passes_run, attributes) ||
      !READ(damping) || !READ(caution) ||
      !has_shape(channels, {blocks, job.users, job.antennas, job.columns}) ||
      !has_shape(turns, {blocks, job.streams, job.rows, job.columns}))
    return misfit();
  if (const char* fault = job.fault()) return ffi::Error::InvalidArgument(fault);
  return run(&Kernels::amp, job, blocks, attributes, pool);
}

// Viterbi gives sums and margins, and BCJR a posterior; what a search does not give has no columns.
ffi::Error search(Floats likelihoods, Out<ffi::S32> sums, Out<ffi::F32> margins, Out<ffi::F32> posterior,
                  Out<ffi::F32> score, ffi::Dictionary attributes, ffi::ThreadPool pool) {
  const int64_t blocks = likelihoods.dimensions()[0];
  Search job{};
  job.steps = likelihoods.dimensions()[2] / 2, job.likelihoods = likelihoods.typed_data();
  job.sums = sums->typed_data(), job.margins = margins->typed_data();
  job.posterior = posterior->typed_data(), job.score = score->typed_data();
  if (!(READ(users) && READ(quadrature) && READ(memory) && READ(first_taps) && READ(second_taps) && READ(k) &&
        READ(keep) && READ(systematic) && READ(soft) && READ(unreached)))
    return misfit();
  if (const char* fault = job.fault()) return ffi::Error::InvalidArgument(fault);
  if (!has_shape(likelihoods, {blocks, 1 << job.users, 2 * job.steps}) ||
      !has_shape(*sums, {blocks, job.soft ? 0 : job.k}) ||
      !has_shape(*margins, {blocks, job.soft ? 0 : job.calls()}) ||
      !has_shape(*posterior, {blocks, job.levels(), job.soft ? job.k : 0}) || !has_shape(*score, {blocks}))
    return misfit();
  return run(&Kernels::search, job, blocks, attributes, pool);
}

using Complexes = ffi::BufferR3<ffi::C64>;

ffi::Error capture(ffi::BufferR0<ffi::F32> noise_amplitude, ffi::BufferR1<ffi::U32> noise_key, Complexes data,
                   Complexes pilots, ffi::BufferR1<ffi::S32> bins, ffi::BufferR1<ffi::C64> preamble,
                   ffi::BufferR2<ffi::C64> factors, ffi::BufferR1<ffi::PRED> active, Complexes responses,
                   ffi::BufferR1<ffi::F32> cfo, ffi::BufferR0<ffi::S32> start,
                   ffi::ResultBufferR2<ffi::C64> samples, ffi::Dictionary attributes, ffi::ThreadPool pool) {
  Capture job{};
  job.users = data.dimensions()[0], job.symbols = data.dimensions()[1];
  job.data_columns = data.dimensions()[2], job.pilot_columns = pilots.dimensions()[2];
  job.antennas = samples->dimensions()[0], job.window = samples->dimensions()[1];
  job.slots = factors.dimensions()[1], job.factors = floats(factors);
  job.slot = preamble.dimensions()[0], job.taps = responses.dimensions()[2];
  if (!READ(fft_size) || !READ(prefix) || !READ(precursor) || !has_shape(noise_key, {2}) ||
      !has_shape(pilots, {job.users, job.symbols, job.pilot_columns}) ||
      !has_shape(bins, {job.data_columns + job.pilot_columns}) || !has_shape(active, {job.users}) ||
      !has_shape(responses, {job.users, job.antennas, job.taps}) || !has_shape(cfo, {job.users}) ||
      !has_shape(factors, {job.users, job.slots}))
    return misfit();
  job.start = *start.typed_data(), job.noise_amplitude = *noise_amplitude.typed_data();
  std::copy_n(noise_key.typed_data(), 2, job.noise_key);
  job.data = floats(data), job.pilots = floats(pilots), job.preamble = floats(preamble);
  job.responses = floats(responses), job.samples = floats(*samples);
  job.bins = bins.typed_data(), job.active = active.typed_data(), job.cfo = cfo.typed_data();
  if (const char* fault = job.fault()) return ffi::Error::InvalidArgument(fault);
  return run(&Kernels::capture, job, job.antennas, attributes, pool);
}

}  // namespace

#pragma GCC visibility push(default)

// The name of a build that this processor can run, counted from the slowest; or null.
extern "C" const char* aircomp_build(int index) {
  return index >= 0 && index < int(builds().size()) ? builds()[index]->name : nullptr;
}

// Of the sources, so that a library left over from others is not used.
extern "C" unsigned long long aircomp_digest() { return SOURCE_DIGEST; }

XLA_FFI_DEFINE_HANDLER_SYMBOL(aircomp_propagate, propagate,
                              ffi::Ffi::Bind()
                                  .Arg<Floats>()
                                  .Arg<ffi::BufferR3<ffi::S32>>()
                                  .Arg<ffi::BufferR2<ffi::S32>>()
                                  .Arg<ffi::BufferR1<ffi::S32>>()
                                  .Ret<ffi::Buffer<ffi::F32>>()
                                  .Ret<ffi::Buffer<ffi::S32>>()
                                  .Ret<ffi::Buffer<ffi::PRED>>()
                                  .Ret<ffi::Buffer<ffi::S32>>()
                                  .Ret<ffi::Buffer<ffi::S32>>()
                                  .Attrs()
                                  .Ctx<ffi::ThreadPool>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(aircomp_cancel, cancel,
                              ffi::Ffi::Bind()
                                  .Arg<Floats>()
                                  .Arg<ffi::BufferR4<ffi::F32>>()
                                  .Arg<ffi::BufferR1<ffi::PRED>>()
                                  .Arg<ffi::BufferR3<ffi::S32>>()
                                  .Arg<ffi::BufferR2<ffi::S32>>()
                                  .Arg<ffi::BufferR1<ffi::S32>>()
                                  .Ret<ffi::Buffer<ffi::F32>>()
                                  .Ret<ffi::Buffer<ffi::F32>>()
                                  .Ret<ffi::Buffer<ffi::PRED>>()
                                  .Ret<ffi::Buffer<ffi::S32>>()
                                  .Ret<ffi::Buffer<ffi::S32>>()
                                  .Attrs()
                                  .Ctx<ffi::ThreadPool>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(aircomp_amp, amp,
                              ffi::Ffi::Bind()
                                  .Arg<Grids>()
                                  .Arg<Grids>()
                                  .Arg<Grids>()
                                  .Arg<ffi::BufferR1<ffi::PRED>>()
                                  .Arg<ffi::BufferR1<ffi::S32>>()
                                  .Arg<ffi::BufferR3<ffi::S32>>()
                                  .Arg<ffi::BufferR2<ffi::S32>>()
                                  .Arg<ffi::BufferR1<ffi::S32>>()
                                  .Ret<ffi::Buffer<ffi::F32>>()
                                  .Ret<ffi::Buffer<ffi::F32>>()
                                  .Ret<ffi::Buffer<ffi::PRED>>()
                                  .Ret<ffi::Buffer<ffi::S32>>()
                                  .Ret<ffi::Buffer<ffi::S32>>()
                                  .Attrs()
                                  .Ctx<ffi::ThreadPool>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(aircomp_search, search,
                              ffi::Ffi::Bind()
                                  .Arg<Floats>()
                                  .Ret<ffi::Buffer<ffi::S32>>()
                                  .Ret<ffi::Buffer<ffi::F32>>()
                                  .Ret<ffi::Buffer<ffi::F32>>()
                                  .Ret<ffi::Buffer<ffi::F32>>()
                                  .Attrs()
                                  .Ctx<ffi::ThreadPool>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(aircomp_capture, capture,
                              ffi::Ffi::Bind()
                                  .Arg<ffi::BufferR0<ffi::F32>>()
                                  .Arg<ffi::BufferR1<ffi::U32>>()
                                  .Arg<Complexes>()
                                  .Arg<Complexes>()
                                  .Arg<ffi::BufferR1<ffi::S32>>()
                                  .Arg<ffi::BufferR1<ffi::C64>>()
                                  .Arg<ffi::BufferR2<ffi::C64>>()
                                  .Arg<ffi::BufferR1<ffi::PRED>>()
                                  .Arg<Complexes>()
                                  .Arg<ffi::BufferR1<ffi::F32>>()
                                  .Arg<ffi::BufferR0<ffi::S32>>()
                                  .Ret<ffi::BufferR2<ffi::C64>>()
                                  .Attrs()
                                  .Ctx<ffi::ThreadPool>());

#pragma GCC visibility pop

}  // namespace aircomp
