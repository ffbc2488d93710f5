// How the two halves of a fused CPU kernel call each other, and how the thread pool calls them.
//
// The chains take several times longer to build than most targets do, and depend on nothing of the
// target. So they are prebuilt (chains.h), and only the target is compiled at run time (target.h).
#pragma once

#include "../kernels/job.h"

namespace rdsmc {

// Registers in a pack of chains.
constexpr int kChainParts = 2;

// The first four arguments are arrays of lanes.
using TargetFunction = void (*)(void* value, void* point, void* gradient, void* scratch,
                                const void* data, const i32* indices);

// What a target's library exports, under the name `rdsmc_target`.
struct CompiledTarget {
  i64 width;         // chains in a pack
  i64 memory_bytes;  // that a pack works in
  TargetFunction value_and_gradient, gradient;
  // If `gradient` comes from another library (forces.h), what it reads in place of the job's own.
  const void* gradient_data = nullptr;
  const i32* gradient_indices = nullptr;
};

// Runs pack number `pack` of a job. `memory` belongs to the calling thread, and `stop` becomes
// non-zero when the work is no longer wanted.
using PackKernel = void (*)(const CompiledTarget* target, const Job* job, i64 pack, void* memory,
                            const int* stop);

// The kernels for one dtype and instruction set. A library exports them as `rdsmc_chains`.
struct Chains {
  i64 width;
  PackKernel ais, evaluate;
};

}  // namespace rdsmc
