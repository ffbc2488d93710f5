// The CUDA entry points of a compiled target. Generated source defines `Target` and `V` first.
//
// A costly target has a warp for each chain, or on tall data a block, and a chain's memory is
// contiguous. A light one has a thread: a small chain then lives in registers, and a larger one in
// global memory, interleaved by warp. Either way, accesses coalesce. A warp that streams much data
// runs two chains on each datum.
#pragma once

#include "../kernels/ais.h"
#include "grid.cuh"

namespace rdsmc {
namespace {

constexpr i64 kChainSize = chain_size(Target::kDim) + Target::kScratch;

RDSMC_INLINE i64 pack_index() { return thread_index() / Team::kSize; }
RDSMC_INLINE i64 item_index() { return pack_index() * V::kWidth; }

// This chain's share of an array that holds `size` values for each.
RDSMC_INLINE auto row_of_chain(u64 address, i64 size) {
  if constexpr (Team::kSize == 1) {
    return own_row<V>(address, size);
  } else {
    return Row<V, 1>{pointer<V>(address) + pack_index() * size};
  }
}

}  // namespace

#if defined(RDSMC_STATE_IN_REGISTERS)
#define RDSMC_CHAIN_MEMORY(name) \
  V registers[kChainSize];       \
  const Row<V, 1> name { registers }
#else
#define RDSMC_CHAIN_MEMORY(name) const auto name = row_of_chain(job.workspace, kChainSize)
#endif

// Four blocks on a multiprocessor leave 128 registers to a thread. Doubles need twice as many.
#if defined(RDSMC_BLOCK_A_CHAIN)
#define RDSMC_BOUNDS __launch_bounds__(RDSMC_BLOCK_A_CHAIN, 1)
#else
#define RDSMC_BOUNDS __launch_bounds__(128, kSingle<V> ? 4 : 2)
#endif

extern "C" __global__ void RDSMC_BOUNDS rdsmc_ais(const Job job) {
  if (item_index() >= job.particles * job.slots) return;
  RDSMC_CHAIN_MEMORY(memory);
  ais_fused(Target{}, job, item_index(), memory, row_of_chain(job.records, record_size(job)),
            [] { return false; });
}

extern "C" __global__ void RDSMC_BOUNDS rdsmc_evaluate(const Job job) {
  if (item_index() >= job.particles) return;
  RDSMC_CHAIN_MEMORY(memory);
  evaluate_fused(Target{}, job, item_index(), memory);
}

}  // namespace rdsmc
