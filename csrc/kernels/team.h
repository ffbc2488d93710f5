// The threads that share one piece of work: one alone, a CUDA warp, or a CUDA block.
#pragma once

#include "lanes.h"

namespace rdsmc {
namespace {

struct Alone {
  static constexpr int kSize = 1;
  static RDSMC_INLINE int rank() { return 0; }
  static RDSMC_INLINE void barrier() {}
  template <class T>
  static RDSMC_INLINE T sum(const T& x) {
    return x;
  }
  static RDSMC_INLINE double max(double x) { return x; }
};

#if defined(RDSMC_HAS_WARPS)

constexpr int kWarp = 32;
constexpr unsigned kWholeWarp = 0xffffffffu;

struct Warp {
  static constexpr int kSize = kWarp;
  static RDSMC_INLINE int rank() { return threadIdx.x % kWarp; }
  static RDSMC_INLINE void barrier() { __syncwarp(kWholeWarp); }

  // Every thread gets the first one's result, so that all go on to take the same branches.
  template <class V, class Function>
  static RDSMC_INLINE V fold(V x, Function combine) {
    RDSMC_UNROLL
    for (int span = kWarp / 2; span > 0; span /= 2) {
      V other;
      RDSMC_EACH_PART(other.part[k] = __shfl_xor_sync(kWholeWarp, x.part[k], span))
      x = combine(x, other);
    }
    RDSMC_EACH_PART(x.part[k] = __shfl_sync(kWholeWarp, x.part[k], 0))
    return x;
  }
  template <class V>
  static RDSMC_INLINE V sum(const V& x) {
    return fold(x, [](V a, V b) { return a + b; });
  }
  static RDSMC_INLINE double sum(double x) { return sum(Lanes<double>(x)).get(0); }
  // NaN if any thread's value is.
  static RDSMC_INLINE double max(double x) {
    using V = Lanes<double>;
    return fold(V(x), [](V a, V b) { return select((b > a) | (b != b), b, a); }).get(0);
  }
  static RDSMC_INLINE i64 running_sum(i64 x) {
    for (int span = 1; span < kWarp; span *= 2) {
      const i64 earlier = __shfl_up_sync(kWholeWarp, x, span);
      if (rank() >= span) x += earlier;
    }
    return x;
  }
};

#if defined(RDSMC_BLOCK_A_CHAIN)

struct Block {
  static constexpr int kSize = RDSMC_BLOCK_A_CHAIN;
  static RDSMC_INLINE int rank() { return threadIdx.x; }
  static RDSMC_INLINE void barrier() { __syncthreads(); }

  // Every thread combines the warps' results in the same order, and so gets the same bits.
  template <class V, class Function>
  static RDSMC_INLINE V fold(V x, Function combine) {
    __shared__ V of_warp[kSize / kWarp];
    x = Warp::fold(x, combine);
    if (Warp::rank() == 0) of_warp[rank() / kWarp] = x;
    barrier();
    x = of_warp[0];
    RDSMC_UNROLL_PARTLY
    for (int warp = 1; warp < kSize / kWarp; ++warp) x = combine(x, of_warp[warp]);
    barrier();
    return x;
  }
  template <class V>
  static RDSMC_INLINE V sum(const V& x) {
    return fold(x, [](V a, V b) { return a + b; });
  }
};

#endif
#endif

// Those that share a chain. Each holds all of its scalars, and takes its own part of every row.
#if defined(RDSMC_BLOCK_A_CHAIN)
using Team = Block;
#elif defined(RDSMC_WARP_A_CHAIN)
using Team = Warp;
#else
using Team = Alone;
#endif

#define RDSMC_FOR_ROW(i, count) \
  RDSMC_OVER_ROW                \
  for (int i = Team::rank(); i < (count); i += Team::kSize)

}  // namespace
}  // namespace rdsmc
