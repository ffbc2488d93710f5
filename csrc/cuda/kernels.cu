// The CUDA kernels that need no target. CMake builds them when it finds nvcc; otherwise NVRTC
// builds this same file at first use.
#include "../kernels/ais.h"
#include "../kernels/reduce.h"
#include "../kernels/resample.h"
#include "grid.cuh"

namespace rdsmc {
namespace {

template <class V>
RDSMC_INLINE void advance(const Job& job) {
  if (thread_index() >= job.particles * job.slots) return;
  const auto memory = own_row<V>(job.workspace, chain_size(job.dim));
  ais_stepwise(job, thread_index(), memory, memory, own_row<V>(job.records, record_size(job)));
}

// One warp a particle, so a warp leaves whole or not at all.
template <class Real>
RDSMC_INLINE void reduce(const Reduction& job) {
  const i64 particle = thread_index() / kWarp;
  if (particle < job.particles) reduce_particle<Real>(job, particle, Warp{});
}

// With few lanes a particle, most of a warp would idle.
template <class Real>
RDSMC_INLINE void reduce_few(const Reduction& job) {
  if (thread_index() < job.particles) reduce_particle<Real>(job, thread_index(), Alone{});
}

// The layout of `Resampling::tiles`. A tile is the weights of one block.
struct Tiles {
  i64 count;
  double* largest;  // of all, then of each tile
  i64* before;      // the sum ahead of each tile, then the total

  RDSMC_INLINE explicit Tiles(const Resampling& job)
      : count((job.count + blockDim.x - 1) / blockDim.x),
        largest(pointer<double>(job.tiles)),
        before(pointer<i64>(job.tiles) + count + 1) {}
};

RDSMC_INLINE double log_weight(const Resampling& job) {
  const i64 i = thread_index();
  return i < job.count ? pointer<const double>(job.log_weights)[i] : -Format<double>::infinity();
}

}  // namespace

extern "C" {

__global__ void rdsmc_advance_float32(const Job job) { advance<Lanes<float>>(job); }
__global__ void rdsmc_advance_float64(const Job job) { advance<Lanes<double>>(job); }
__global__ void rdsmc_reduce_float32(const Reduction job) { reduce<float>(job); }
__global__ void rdsmc_reduce_float64(const Reduction job) { reduce<double>(job); }
__global__ void rdsmc_reduce_few_float32(const Reduction job) { reduce_few<float>(job); }
__global__ void rdsmc_reduce_few_float64(const Reduction job) { reduce_few<double>(job); }

// Resampling is these five in order, all with one block size. The second and fourth take one block.

__global__ void rdsmc_largest_in_tiles(const Resampling job) {
  const double top = block_max(log_weight(job));
  if (threadIdx.x == 0) Tiles(job).largest[1 + static_cast<i64>(blockIdx.x)] = top;
}

__global__ void rdsmc_largest_of_tiles(const Resampling job) {
  const Tiles tiles(job);
  Lanes<double> top = -infinity<Lanes<double>>();
  for (i64 i = threadIdx.x; i < tiles.count; i += blockDim.x) {
    top = maximum(top, Lanes<double>(tiles.largest[1 + i]));
  }
  const double overall = block_max(top.get(0));
  if (threadIdx.x == 0) tiles.largest[0] = overall;
}

__global__ void rdsmc_scan_in_tiles(const Resampling job) {
  const Tiles tiles(job);
  const double weight = exp(Lanes<double>(log_weight(job) - tiles.largest[0])).get(0);
  i64 total;
  const i64 sum =
      block_running_sum(weight > 0 ? static_cast<i64>(weight * weight_unit(job.count)) : 0, total);
  if (thread_index() < job.count) pointer<i64>(job.sums)[thread_index()] = sum;
  if (threadIdx.x == 0) tiles.before[1 + static_cast<i64>(blockIdx.x)] = total;
}

__global__ void rdsmc_scan_of_tiles(const Resampling job) {
  const Tiles tiles(job);
  if (threadIdx.x == 0) tiles.before[0] = 0;
  i64 carried = 0;
  for (i64 first = 0; first < tiles.count; first += blockDim.x) {
    const i64 i = first + threadIdx.x;
    i64 total;
    const i64 sum = block_running_sum(i < tiles.count ? tiles.before[1 + i] : 0, total);
    if (i < tiles.count) tiles.before[1 + i] = carried + sum;
    carried += total;
  }
}

__global__ void rdsmc_search(const Resampling job) {
  const i64 draw = thread_index();
  if (draw >= job.draws) return;
  const Tiles tiles(job);
  const i64 total = tiles.before[tiles.count];
  const double rate = total > 0 ? static_cast<double>(job.draws) / static_cast<double>(total) : 0;
  i64 low = 0, high = job.count - 1;
  while (low < high) {
    const i64 middle = low + (high - low) / 2;
    const i64 sum = tiles.before[middle / blockDim.x] + pointer<const i64>(job.sums)[middle];
    if (draws_within(job, sum, total, rate) > draw) {
      high = middle;
    } else {
      low = middle + 1;
    }
  }
  pointer<i64>(job.out)[draw] = low;
}

}  // extern "C"
}  // namespace rdsmc
