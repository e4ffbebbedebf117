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

const std::vector<const Kernels*>& builds() {
  static const std::vector<const Kernels*> runnable = runnable_kernels();
  return runnable;
}

// The caller works too, and waits only for helpers that have begun, so a busy pool cannot hold it up.
template <typename Job>
ffi::Error run(void (*Kernels::*kernel)(const Job&, Blocks&), const Job& job, int64_t count, int64_t build,
               bool threaded, ffi::ThreadPool pool) {
  if (const char* fault = job.fault()) return ffi::Error::InvalidArgument(fault);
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
  return team->out_of_memory ? ffi::Error(ffi::ErrorCode::kResourceExhausted, "The decoder is out of memory.")
                             : ffi::Error::Success();
}

using Floats = ffi::BufferR3<ffi::F32>;
template <ffi::DataType type>
using Out = ffi::ResultBuffer<type>;

ffi::Error propagate(Floats logs, ffi::BufferR3<ffi::S32> variables, ffi::BufferR2<ffi::S32> coefficients,
                     ffi::BufferR1<ffi::S32> positions, Out<ffi::F32> posterior, Out<ffi::S32> found,
                     Out<ffi::PRED> solved, Out<ffi::S32> failed_sum_checks, Out<ffi::S32> iterations_run,
                     int64_t users, int64_t lifting, int64_t iterations, int64_t patience, bool flooding,
                     bool stop_early, float log_likelihood_floor, float message_floor, float belief_floor,
                     int64_t build, bool threaded, ffi::ThreadPool pool) {
  const auto shape = logs.dimensions(), graph = variables.dimensions();
  const int64_t blocks = shape[0], k = positions.dimensions()[0];
  const Propagation job{users,
                        shape[1],
                        shape[2],
                        k,
                        graph[0],
                        graph[1],
                        graph[2],
                        lifting,
                        iterations,
                        patience,
                        flooding,
                        stop_early,
                        log_likelihood_floor,
                        message_floor,
                        belief_floor,
                        logs.typed_data(),
                        variables.typed_data(),
                        coefficients.typed_data(),
                        positions.typed_data(),
                        posterior->typed_data(),
                        found->typed_data(),
                        solved->typed_data(),
                        failed_sum_checks->typed_data(),
                        iterations_run->typed_data()};
  if (users < 0 || users > 64 || !has_shape(coefficients, {graph[0], graph[1]}) ||
      !has_shape(*posterior, {blocks, job.levels(), k}) || !has_shape(*found, {blocks, k}) ||
      !has_shape(*solved, {blocks}) || !has_shape(*failed_sum_checks, {blocks}) ||
      !has_shape(*iterations_run, {blocks}))
    return ffi::Error::InvalidArgument("The shapes of the tables and the results do not fit one another.");
  return run(&Kernels::propagate, job, blocks, build, threaded, pool);
}

// Viterbi gives sums and margins, and BCJR a posterior; what a search does not give has no columns.
ffi::Error search(Floats likelihoods, Out<ffi::S32> sums, Out<ffi::F32> margins, Out<ffi::F32> posterior,
                  Out<ffi::F32> score, int64_t users, int64_t memory, int64_t first_taps, int64_t second_taps,
                  int64_t k, int64_t keep, bool systematic, bool soft, float unreached, int64_t build,
                  bool threaded, ffi::ThreadPool pool) {
  const int64_t blocks = likelihoods.dimensions()[0], steps = likelihoods.dimensions()[2] / 2;
  const Search job{users,
                   memory,
                   first_taps,
                   second_taps,
                   steps,
                   k,
                   keep,
                   systematic,
                   soft,
                   unreached,
                   likelihoods.typed_data(),
                   sums->typed_data(),
                   margins->typed_data(),
                   posterior->typed_data(),
                   score->typed_data()};
  if (const char* fault = job.fault()) return ffi::Error::InvalidArgument(fault);
  if (!has_shape(likelihoods, {blocks, 1 << users, 2 * steps}) || !has_shape(*sums, {blocks, soft ? 0 : k}) ||
      !has_shape(*margins, {blocks, soft ? 0 : job.calls()}) ||
      !has_shape(*posterior, {blocks, users + 1, soft ? k : 0}) || !has_shape(*score, {blocks}))
    return ffi::Error::InvalidArgument(
        "The shapes of the likelihoods and the results do not fit one another.");
  return run(&Kernels::search, job, blocks, build, threaded, pool);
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
                                  .Attr<int64_t>("users")
                                  .Attr<int64_t>("lifting")
                                  .Attr<int64_t>("iterations")
                                  .Attr<int64_t>("patience")
                                  .Attr<bool>("flooding")
                                  .Attr<bool>("stop_early")
                                  .Attr<float>("log_likelihood_floor")
                                  .Attr<float>("message_floor")
                                  .Attr<float>("belief_floor")
                                  .Attr<int64_t>("build")
                                  .Attr<bool>("threaded")
                                  .Ctx<ffi::ThreadPool>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(aircomp_search, search,
                              ffi::Ffi::Bind()
                                  .Arg<Floats>()
                                  .Ret<ffi::Buffer<ffi::S32>>()
                                  .Ret<ffi::Buffer<ffi::F32>>()
                                  .Ret<ffi::Buffer<ffi::F32>>()
                                  .Ret<ffi::Buffer<ffi::F32>>()
                                  .Attr<int64_t>("users")
                                  .Attr<int64_t>("memory")
                                  .Attr<int64_t>("first_taps")
                                  .Attr<int64_t>("second_taps")
                                  .Attr<int64_t>("k")
                                  .Attr<int64_t>("keep")
                                  .Attr<bool>("systematic")
                                  .Attr<bool>("soft")
                                  .Attr<float>("unreached")
                                  .Attr<int64_t>("build")
                                  .Attr<bool>("threaded")
                                  .Ctx<ffi::ThreadPool>());

#pragma GCC visibility pop

}  // namespace aircomp
