// The CUDA entry points of a compiled target. Generated source defines `Target` and `V` first.
//
// One thread runs one chain. All threads of a warp read the same element of the target's data at
// the same time, so each read is a single broadcast. A small chain lives in registers; a large one
// lives in global memory, interleaved by warp so that every access is coalesced.
#pragma once

#include "../kernels/anneal.h"
#include "grid.cuh"

namespace rdsmc {

#define RDSMC_CHAIN_SIZE (chain_size(Target::kDim) + Target::kScratch)
#if defined(RDSMC_STATE_IN_REGISTERS)
#define RDSMC_CHAIN_MEMORY(name) \
  V registers[RDSMC_CHAIN_SIZE]; \
  const Row<V, 1> name { registers }
#else
#define RDSMC_CHAIN_MEMORY(name) \
  const Row<V, kWarp> name = own_row<V>(job.workspace, RDSMC_CHAIN_SIZE)
#endif

extern "C" __global__ void __launch_bounds__(128, 1) rdsmc_anneal(const Job job) {
  if (thread_index() >= job.particles * job.slots) return;
  RDSMC_CHAIN_MEMORY(memory);
  anneal_fused<Target>(job, thread_index(), memory,
                       own_row<V>(job.records, kRecordScalars + kRecordRows * Target::kDim),
                       [] { return false; });
}

extern "C" __global__ void __launch_bounds__(128, 1) rdsmc_evaluate(const Job job) {
  if (thread_index() >= job.particles) return;
  RDSMC_CHAIN_MEMORY(memory);
  evaluate_fused<Target>(job, thread_index(), memory);
}

}  // namespace rdsmc
