// Put in front of CUDA source, this lets a host compiler build it. driver.cpp runs the result.
#pragma once

#define RDSMC_SCALAR_LANES
#define RDSMC_HAS_WARPS
#define __global__ __attribute__((visibility("default")))
#define __launch_bounds__(...)
// Blocks run one after another, so one copy serves them all.
#define __shared__ static

#include "thread.h"

#define threadIdx (emulator::running->thread)
#define blockIdx (emulator::running->block)
#define blockDim (emulator::running->block_size)

inline void __syncthreads() { emulator::sync_block(); }
inline void __syncwarp(unsigned mask) { emulator::exchange(mask, 0, 0); }

template <class T>
T emulator_shuffle(unsigned mask, T value, int source) {
  unsigned long long bits = 0;
  __builtin_memcpy(&bits, &value, sizeof(T));
  bits = emulator::exchange(mask, bits, source);
  __builtin_memcpy(&value, &bits, sizeof(T));
  return value;
}

template <class T>
T __shfl_sync(unsigned mask, T value, int source) {
  return emulator_shuffle(mask, value, source);
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int flip) {
  return emulator_shuffle(mask, value, (threadIdx.x % 32) ^ flip);
}

template <class T>
T __shfl_up_sync(unsigned mask, T value, int distance) {
  const int lane = threadIdx.x % 32;
  return emulator_shuffle(mask, value, lane >= distance ? lane - distance : lane);
}

// A launch passes a pointer to each kernel's one argument, whose type only this side knows.
#define EMULATOR_EXPORT(kernel)                              \
  extern "C" __global__ void call_##kernel(void* argument) { \
    emulator::call(rdsmc::kernel, argument);                 \
  }
