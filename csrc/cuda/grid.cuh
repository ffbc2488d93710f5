// Where a CUDA thread stands, and the collective operations of its block.
#pragma once

#include "../kernels/fields.h"

namespace rdsmc {
namespace {

RDSMC_INLINE i64 thread_index() { return static_cast<i64>(blockIdx.x) * blockDim.x + threadIdx.x; }

// This thread's share of an array that holds `size` values for each thread, a warp's interleaved.
template <class V>
RDSMC_INLINE Row<V, kWarp> own_row(u64 address, i64 size) {
  const i64 lane = thread_index() % kWarp;
  return {pointer<V>(address) + (thread_index() - lane) * size + lane};
}

RDSMC_INLINE double block_max(double x) {
  __shared__ double of_warp[kWarp];
  const Warp warp;
  x = warp.max(x);
  if (warp.rank() == 0) of_warp[threadIdx.x / kWarp] = x;
  __syncthreads();
  return warp.max(of_warp[warp.rank() % (blockDim.x / kWarp)]);
}

// The inclusive sum up to this thread. It may be called in a loop.
RDSMC_INLINE i64 block_running_sum(i64 x, i64& total) {
  __shared__ i64 of_warp[kWarp];
  const Warp warp;
  x = warp.running_sum(x);
  if (warp.rank() == kWarp - 1) of_warp[threadIdx.x / kWarp] = x;
  __syncthreads();
  total = 0;
  for (unsigned i = 0; i < blockDim.x / kWarp; ++i) {
    if (i == threadIdx.x / kWarp) x += total;
    total += of_warp[i];
  }
  __syncthreads();
  return x;
}

}  // namespace
}  // namespace rdsmc
