// As much of CUDA as `joint_bp.cu` uses, for a host compiler. The threads of a block are fibres.
//
// Each warp runs as far ahead as it may, and launches take the warps forwards and backwards in turn. So a
// missing barrier changes the result in one of two launches. The variable CUDA_WITHOUT_LINE removes the
// `__syncthreads()` on that line.
#pragma once

#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <memory>
#include <vector>

#include "xla/ffi/api/ffi.h"

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ thread_local
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __syncthreads() (__LINE__ == emulation::removed_line ? 0 : emulation::wait_at(__LINE__, 0))
#define __syncthreads_count(yes) emulation::wait_at(__LINE__, yes)

struct Index {
  unsigned x;
};
inline thread_local Index threadIdx, blockIdx, blockDim, gridDim;
constexpr int kSharedBytes = 227 << 10;  // An H100's.
__shared__ __align__(16) char shared_memory[kSharedBytes];

namespace emulation {

constexpr int kShuffle = -1, kEnd = -2, kStackBytes = 1 << 16;
constexpr char kUnwritten = char(0xff);  // As a float, it is not a number.

struct Fibre {
  jmp_buf place;
  int waits_at = 0;  // A barrier's line, kShuffle or kEnd; 0 before it has begun.
  int votes = 0, lane = 0;
  float value = 0;
  std::unique_ptr<char[]> stack{new char[kStackBytes]};
};

inline thread_local Fibre* fibre;
inline thread_local jmp_buf scheduler;
inline thread_local std::function<void()> body;
inline thread_local int removed_line;

inline int wait_at(int where, int votes) {
  fibre->waits_at = where, fibre->votes = votes;
  if (!_setjmp(fibre->place)) _longjmp(scheduler, 1);
  return fibre->votes;
}

// `swapcontext` would make a system call at every switch.
__attribute__((noinline)) inline void resume(Fibre& next, int thread) {
  fibre = &next, threadIdx.x = thread;
  if (_setjmp(scheduler)) return;
  if (next.waits_at) _longjmp(next.place, 1);
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = next.stack.get(), context.uc_stack.ss_size = kStackBytes;
  makecontext(&context, [] { body(), wait_at(kEnd, 0); }, 0);
  setcontext(&context);
}

// Runs a warp up to its next barrier. It fails unless its threads all meet at the same places.
inline bool run_warp(Fibre* warp, int first, bool backwards) {
  do {
    for (int turn = 0; turn < 32; turn++) {
      const int lane = backwards ? 31 - turn : turn;
      resume(warp[lane], first + lane);
    }
    float given[32];
    for (int i = 0; i < 32; i++) given[i] = warp[i].value;
    for (int i = 0; i < 32; i++) {
      if (warp[i].waits_at != warp[0].waits_at) return false;
      warp[i].value = given[warp[i].lane];
    }
  } while (warp[0].waits_at == kShuffle);
  return true;
}

inline bool run_block(std::vector<Fibre>& fibres, bool backwards) {
  for (Fibre& each : fibres) each.waits_at = 0;
  while (fibres[0].waits_at != kEnd) {
    for (int turn = 0, threads = fibres.size(); turn < threads; turn += 32) {
      const int first = backwards ? threads - 32 - turn : turn;
      if (!run_warp(&fibres[first], first, backwards)) return false;
    }
    int votes = 0;
    for (Fibre& each : fibres) votes += each.votes != 0;
    for (Fibre& each : fibres) {
      if (each.waits_at != fibres[0].waits_at) return false;
      each.votes = votes;
    }
  }
  return true;
}

}  // namespace emulation

inline float __shfl_sync(unsigned /*all lanes*/, float value, int lane) {
  emulation::fibre->value = value, emulation::fibre->lane = lane % 32;
  emulation::wait_at(emulation::kShuffle, 0);
  return emulation::fibre->value;
}

inline float __int_as_float(int bits) {
  float value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

using cudaError_t = const char*;
using cudaStream_t = struct Stream*;
enum { cudaDevAttrMaxSharedMemoryPerBlockOptin, cudaFuncAttributeMaxDynamicSharedMemorySize };

inline const char* cudaGetErrorString(cudaError_t error) { return error; }
inline cudaError_t cudaGetDevice(int*) { return nullptr; }
inline cudaError_t cudaDeviceGetAttribute(int* value, int, int) { return *value = kSharedBytes, nullptr; }
template <typename Kernel>
cudaError_t cudaFuncSetAttribute(Kernel, int, int) {
  return nullptr;
}

template <typename Job>
cudaError_t cudaLaunchKernel(void (*kernel)(Job), unsigned blocks, unsigned threads, void** arguments,
                             int bytes, cudaStream_t) {
  using namespace emulation;
  static std::atomic<int> launches;
  const bool backwards = launches++ % 2;
  const char* const line = std::getenv("CUDA_WITHOUT_LINE");
  removed_line = line ? std::atoi(line) : 0;
  body = [=] { kernel(*static_cast<Job*>(*arguments)); }, gridDim.x = blocks, blockDim.x = threads;
  std::vector<Fibre> fibres(threads);
  for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
    std::memset(shared_memory, kUnwritten, kSharedBytes);
    if (!run_block(fibres, backwards)) return "The threads diverged.";
    if (std::count(shared_memory + bytes, shared_memory + kSharedBytes, kUnwritten) != kSharedBytes - bytes)
      return "The kernel wrote beyond its shared memory.";
  }
  return nullptr;
}

// XLA's CPU back end has no stream to give.
template <>
struct xla::ffi::CtxDecoding<xla::ffi::PlatformStream<cudaStream_t>> {
  using Type = cudaStream_t;
  template <typename... Context>
  static std::optional<Type> Decode(Context&&...) {
    return nullptr;
  }
};
