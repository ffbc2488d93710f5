// How the thread pool calls a CPU kernel, whether prebuilt or compiled at run time.
#pragma once

#include "../kernels/job.h"

namespace rdsmc {

// Runs pack number `pack` of a job. `memory` belongs to the calling thread, and `stop` becomes
// non-zero when the work is no longer wanted.
using PackKernel = void (*)(const Job* job, i64 pack, void* memory, const int* stop);

// What a compiled target's library exports, under the name `rdsmc_exports`.
struct Exports {
  i64 job_bytes, width, memory_bytes;
  PackKernel ais, evaluate;
};

}  // namespace rdsmc
