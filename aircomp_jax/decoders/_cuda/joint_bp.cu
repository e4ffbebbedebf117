// Layered joint BP for 1 to 4 users, as `propagation.h` has it, operation for operation and so bit for bit.
// A block of threads decodes a codeword. A check has 1 to 4 neighbouring threads, each with 2 or 4 elements.
// The tests also compile this file for the host, against `tests/native/emulated_cuda`.
#include <cuda_runtime.h>

#include <algorithm>
#include <cstdint>

#include "xla/ffi/api/ffi.h"

#define DEVICE __device__ __forceinline__
#define UNROLL _Pragma("unroll")

extern __shared__ __align__(16) char shared_memory[];

namespace {

constexpr int kDegree = 8, kMaxChecks = 64, kWarp = 32;

struct Job {
  int blocks, n, k, layers, checks, iterations, patience;
  float log_likelihood_floor, message_floor, belief_floor;
  const float* log_likelihoods;  // [blocks, size, n]
  const int32_t* variables;      // [layers, kDegree, checks]. What is not a variable is padding.
  float* posterior;              // [blocks, users + 1, k]. The source is the first k bits.
  int32_t* found;                // [blocks, k]
  bool* solved;
  int32_t *failed_sum_checks, *iterations_run;
  float* workspace;  // [blocks of threads, edges, size], unless the messages are in shared memory.
};

template <int kCount>
struct alignas(kCount < 4 ? 4 * kCount : 16) Values {
  float at[kCount];
};

// A message has `size` elements. Each of a `team` of threads holds its `own` part of them.
template <int kUsers>
struct Shape {
  static constexpr int size = 1 << kUsers, own = kUsers < 3 ? 2 : 4, team = size / own;
  using Whole = Values<size>;
  using Part = Values<own>;
};

DEVICE float larger(float a, float b) { return a > b ? a : b; }
DEVICE float from_lane(float value, int lane) { return __shfl_sync(~0u, value, lane); }
DEVICE int ones(int bits) { return (bits & 1) + (bits >> 1 & 1) + (bits >> 2 & 1) + (bits >> 3 & 1); }

// For x from -87 to 0, rounded as in `vectors.h`.
DEVICE float exponential(float x) {
  const float octaves = (x * 1.44269504f + 0x1.8p23f) - 0x1.8p23f;
  const float r = x - octaves * 0.693359375f + octaves * 2.12194440e-4f, r2 = r * r;
  const float series =
      (1 + r) + r2 * ((0.5f + r * (1.f / 6)) + r2 * ((1.f / 24 + r * (1.f / 120)) + r2 * (1.f / 720)));
  return series * __int_as_float((int(octaves) + 127) << 23);
}

// Walsh and Hadamard's transform of the values of `kTeam` neighbouring threads.
template <int kTeam, int kCount>
DEVICE void transform(Values<kCount>& x) {
  UNROLL
  for (int half = 1; half < kCount; half *= 2) {
    UNROLL
    for (int i = 0; i < kCount; i++)
      if (!(i & half)) {
        const float a = x.at[i], b = x.at[i + half];
        x.at[i] = a + b, x.at[i + half] = a - b;
      }
  }
  UNROLL
  for (int half = 1; half < kTeam; half *= 2) {
    UNROLL
    for (int i = 0; i < kCount; i++)
      x.at[i] = from_lane(x.at[i], threadIdx.x ^ half) + (threadIdx.x & half ? -x.at[i] : x.at[i]);
  }
}

template <int kUsers>
DEVICE void load(const Job& job, int64_t block, typename Shape<kUsers>::Whole* beliefs) {
  constexpr int size = Shape<kUsers>::size;
  for (int v = threadIdx.x; v < job.n; v += blockDim.x) {
    Values<size> x;
    UNROLL
    for (int q = 0; q < size; q++) x.at[q] = job.log_likelihoods[(block * size + q) * job.n + v];
    float best = x.at[0];  // If any is not a number, so is this, and all get the floor.
    UNROLL
    for (int q = 1; q < size; q++) best = x.at[q] > best || x.at[q] != x.at[q] ? x.at[q] : best;
    UNROLL
    for (int q = 0; q < size; q++) x.at[q] = exponential(larger(x.at[q] - best, job.log_likelihood_floor));
    beliefs[v] = x;
  }
}

// Padding edges and spare threads compute on a certain zero and store nothing, so no warp diverges at a
// shuffle. A thread reads only the messages that it wrote.
template <int kUsers, bool kFirst, typename Part>
DEVICE void update_layer(const Job& job, int layer, Part* beliefs, Part* messages) {
  constexpr int own = Shape<kUsers>::own, team = Shape<kUsers>::team;
  const int check = threadIdx.x / team, part = threadIdx.x % team;
  const int first_edge = layer * kDegree * job.checks + check;
  Part incoming[kDegree], spectrum[kDegree], before[kDegree], product;
  unsigned variable[kDegree];

  // All loads come first, so that their latencies overlap. `spectrum` begins as the old message.
  UNROLL
  for (int j = 0; j < kDegree; j++) {
    const int edge = first_edge + j * job.checks;
    variable[j] = check < job.checks ? job.variables[edge] : -1;
    UNROLL
    for (int q = 0; q < own; q++) incoming[j].at[q] = !part && !q, spectrum[j].at[q] = 1;
    if (variable[j] >= unsigned(job.n)) continue;
    incoming[j] = beliefs[variable[j] * team + part];
    if (!kFirst) spectrum[j] = messages[edge * team + part];
  }

  UNROLL
  for (int q = 0; q < own; q++) product.at[q] = 1;
  UNROLL
  for (int j = 0; j < kDegree; j++) {
    Part &x = incoming[j], &s = spectrum[j];
    if (!kFirst) {  // Only ratios matter, so two elements need no division.
      UNROLL
      for (int q = 0; q < own; q++) x.at[q] = kUsers == 1 ? x.at[q] * s.at[q ^ 1] : x.at[q] / s.at[q];
    }
    transform<team>(s = x);
    const float scale = 1 / (team == 1 ? s.at[0] : from_lane(s.at[0], threadIdx.x - part));
    before[j] = product;
    UNROLL
    for (int q = 0; q < own; q++) x.at[q] *= scale, s.at[q] *= scale, product.at[q] *= s.at[q];
  }

  UNROLL
  for (int q = 0; q < own; q++) product.at[q] = 1;
  UNROLL
  for (int j = kDegree - 1; j >= 0; j--) {
    Part message, belief;
    UNROLL
    for (int q = 0; q < own; q++)
      message.at[q] = before[j].at[q] * product.at[q], product.at[q] *= spectrum[j].at[q];
    if (!part) message.at[0] = 1;
    transform<team>(message);
    UNROLL
    for (int q = 0; q < own; q++) {
      message.at[q] = larger(message.at[q], job.message_floor);
      belief.at[q] = larger(incoming[j].at[q] * message.at[q], job.belief_floor);
    }
    if (variable[j] >= unsigned(job.n)) continue;
    messages[(first_edge + j * job.checks) * team + part] = message;
    beliefs[variable[j] * team + part] = belief;
  }
}

// A bit for each device, and above them one for the parity of their sum.
template <int kUsers>
DEVICE void decide(const Job& job, const typename Shape<kUsers>::Whole* beliefs, uint8_t* decisions) {
  for (int v = threadIdx.x; v < job.n; v += blockDim.x) {
    auto x = beliefs[v];
    transform<1>(x);
    int bits = (x.at[Shape<kUsers>::size - 1] < 0) << kUsers;
    UNROLL
    for (int user = 0; user < kUsers; user++) bits |= (x.at[1 << user] < 0) << user;
    decisions[v] = bits;
  }
}

struct Verdict {
  bool solved;
  int failed_sum_checks;
};

// All threads get the same verdict.
template <int kUsers>
DEVICE Verdict judge(const Job& job, const uint8_t* decisions) {
  int failed = 0, failed_sums = 0;
  for (int first = 0; first < job.layers * job.checks; first += blockDim.x) {
    const int index = first + threadIdx.x, layer = index / job.checks, check = index % job.checks;
    int syndrome = 0;
    if (layer < job.layers) {
      UNROLL
      for (int j = 0; j < kDegree; j++) {
        const unsigned variable = job.variables[(layer * kDegree + j) * job.checks + check];
        if (variable < unsigned(job.n)) syndrome ^= decisions[variable];
      }
    }
    failed |= syndrome, failed_sums += __syncthreads_count(syndrome >> kUsers);
  }
  return {!__syncthreads_count(failed), failed_sums};
}

// A thread reads only the variables that it will load next, so the next codeword needs no barrier.
template <int kUsers>
DEVICE void conclude(const Job& job, int64_t block, const typename Shape<kUsers>::Whole* beliefs,
                     const uint8_t* decisions) {
  constexpr int size = Shape<kUsers>::size;
  for (int v = threadIdx.x; v < job.k; v += blockDim.x) {
    const auto x = beliefs[v];
    float levels[kUsers + 1] = {}, sum = 0;
    UNROLL
    for (int q = 0; q < size; q++) levels[ones(q)] += x.at[q];
    UNROLL
    for (int l = 0; l <= kUsers; l++) sum += levels[l];
    UNROLL
    for (int l = 0; l <= kUsers; l++)
      job.posterior[(block * (kUsers + 1) + l) * job.k + v] = levels[l] * (1 / sum);
    job.found[block * job.k + v] = ones(decisions[v] & (size - 1));
  }
}

// Shared memory holds the beliefs [n, size], then the messages [edges, size] if kShared, then n decisions.
template <int kUsers, bool kShared>
__global__ __launch_bounds__(kMaxChecks* Shape<kUsers>::team, 1) void propagate(const Job job) {
  using Whole = typename Shape<kUsers>::Whole;
  using Part = typename Shape<kUsers>::Part;
  const int edges = job.layers * kDegree * job.checks;
  Whole* const beliefs = reinterpret_cast<Whole*>(shared_memory);
  Part* const parts = reinterpret_cast<Part*>(shared_memory);
  Part* const messages = reinterpret_cast<Part*>(
      kShared ? beliefs + job.n : reinterpret_cast<Whole*>(job.workspace) + int64_t(blockIdx.x) * edges);
  uint8_t* const decisions = reinterpret_cast<uint8_t*>(beliefs + job.n + kShared * edges);

  for (int64_t block = blockIdx.x; block < job.blocks; block += gridDim.x) {
    load<kUsers>(job, block, beliefs);
    __syncthreads();
    int count = 0, calm = 0;
    Verdict verdict;
    do {
      for (int layer = 0; layer < job.layers; layer++) {
        count ? update_layer<kUsers, false>(job, layer, parts, messages)
              : update_layer<kUsers, true>(job, layer, parts, messages);
        __syncthreads();
      }
      decide<kUsers>(job, beliefs, decisions);
      __syncthreads();
      verdict = judge<kUsers>(job, decisions);
      calm = verdict.failed_sum_checks ? 0 : calm + 1;
    } while (++count < job.iterations && !verdict.solved && calm < job.patience);
    conclude<kUsers>(job, block, beliefs, decisions);
    if (threadIdx.x) continue;
    job.solved[block] = verdict.solved;
    job.failed_sum_checks[block] = verdict.failed_sum_checks;
    job.iterations_run[block] = count;
  }
}

namespace ffi = xla::ffi;

// A workspace with no rows puts the messages in shared memory. Otherwise each row serves a block of threads.
template <int kUsers>
ffi::Error launch(cudaStream_t stream, Job job, int rows) {
  void (*const kernel)(Job) = rows ? propagate<kUsers, false> : propagate<kUsers, true>;
  const int threads = (job.checks * Shape<kUsers>::team + kWarp - 1) / kWarp * kWarp;
  const int bytes = (4 << kUsers) * (job.n + (rows ? 0 : job.layers * kDegree * job.checks)) + job.n;
  int device = 0, room = 0;
  cudaError_t error = cudaGetDevice(&device);
  if (!error) error = cudaDeviceGetAttribute(&room, cudaDevAttrMaxSharedMemoryPerBlockOptin, device);
  if (!error && bytes > room)
    return {ffi::ErrorCode::kResourceExhausted, "The GPU has too little shared memory."};
  // The limit belongs to the function. Were it `bytes`, a call with a shorter code could lower it under us.
  if (!error) error = cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, room);
  void* arguments[] = {&job};
  if (!error) error = cudaLaunchKernel(kernel, rows ? rows : job.blocks, threads, arguments, bytes, stream);
  return error ? ffi::Error::Internal(cudaGetErrorString(error)) : ffi::Error::Success();
}

template <typename Buffer>
bool has_shape(const Buffer& buffer, std::initializer_list<int64_t> shape) {
  return std::equal(shape.begin(), shape.end(), buffer.dimensions().begin(), buffer.dimensions().end());
}

// Reads a setting, which must lie from `low` to `high`.
template <typename Stored, typename T>
bool read(const ffi::Dictionary& attributes, const char* name, Stored low, Stored high, T& value) {
  const auto found = attributes.get<Stored>(name);
  if (!found.has_value() || !(low <= *found && *found <= high)) return false;
  value = *found;
  return true;
}

ffi::Error decode(cudaStream_t stream, ffi::BufferR3<ffi::F32> logs, ffi::BufferR3<ffi::S32> variables,
                  ffi::ResultBufferR3<ffi::F32> posterior, ffi::ResultBufferR2<ffi::S32> found,
                  ffi::ResultBufferR1<ffi::PRED> solved, ffi::ResultBufferR1<ffi::S32> failed_sum_checks,
                  ffi::ResultBufferR1<ffi::S32> iterations_run, ffi::ResultBufferR2<ffi::F32> workspace,
                  ffi::Dictionary attributes) {
  const int64_t blocks = logs.dimensions()[0], n = logs.dimensions()[2], k = found->dimensions()[1];
  const int64_t layers = variables.dimensions()[0], checks = variables.dimensions()[2];
  const int64_t rows = workspace->dimensions()[0];
  Job job{};
  int users = 0;
  if (!read<int64_t>(attributes, "users", 1, 4, users) ||
      !read<int64_t>(attributes, "iterations", 1, 1 << 20, job.iterations) ||
      !read<int64_t>(attributes, "patience", 1, 1 << 20, job.patience) ||
      !read<float>(attributes, "log_likelihood_floor", -86, 0, job.log_likelihood_floor) ||
      !read<float>(attributes, "message_floor", 0, 1, job.message_floor) ||
      !read<float>(attributes, "belief_floor", 0, 1, job.belief_floor) || checks < 1 || checks > kMaxChecks ||
      layers > 1 << 10 || k > n || n > 1 << 16 || blocks > 1 << 30 || rows > blocks)
    return ffi::Error::InvalidArgument("The code or the settings are beyond the CUDA kernel.");
  if (!has_shape(logs, {blocks, 1 << users, n}) || !has_shape(variables, {layers, kDegree, checks}) ||
      !has_shape(*posterior, {blocks, users + 1, k}) || !has_shape(*found, {blocks, k}) ||
      !has_shape(*solved, {blocks}) || !has_shape(*failed_sum_checks, {blocks}) ||
      !has_shape(*iterations_run, {blocks}) ||
      !has_shape(*workspace, {rows, layers * kDegree * checks << users}))
    return ffi::Error::InvalidArgument("The shapes of the inputs and the results do not fit one another.");
  if (!blocks) return ffi::Error::Success();
  job.blocks = blocks, job.n = n, job.k = k, job.layers = layers, job.checks = checks;
  job.log_likelihoods = logs.typed_data(), job.variables = variables.typed_data();
  job.posterior = posterior->typed_data(), job.found = found->typed_data(), job.solved = solved->typed_data();
  job.failed_sum_checks = failed_sum_checks->typed_data(), job.iterations_run = iterations_run->typed_data();
  job.workspace = workspace->typed_data();
  return (users == 1   ? launch<1>
          : users == 2 ? launch<2>
          : users == 3 ? launch<3>
                       : launch<4>)(stream, job, rows);
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(aircomp_propagate_cuda, decode,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::PlatformStream<cudaStream_t>>()
                                  .Arg<ffi::BufferR3<ffi::F32>>()
                                  .Arg<ffi::BufferR3<ffi::S32>>()
                                  .Ret<ffi::BufferR3<ffi::F32>>()
                                  .Ret<ffi::BufferR2<ffi::S32>>()
                                  .Ret<ffi::BufferR1<ffi::PRED>>()
                                  .Ret<ffi::BufferR1<ffi::S32>>()
                                  .Ret<ffi::BufferR1<ffi::S32>>()
                                  .Ret<ffi::BufferR2<ffi::F32>>()
                                  .Attrs());

#pragma GCC visibility pop
