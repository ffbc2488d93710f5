// The kernels that hold no target, built once for each instruction set.
#pragma once

#include "entry.h"

namespace rdsmc {

struct Prebuilt {
  const char* name;
  // Both are indexed by whether the job is in float64.
  Chains chains[2];
  void (*advance[2])(const Job* job, i64 first_pack, i64 end_pack);
  double (*largest)(const double* values, i64 count);
  // Writes the running sums of the integer weights, and returns the last.
  i64 (*running_sums)(const double* log_weights, i64 count, double largest, double unit, i64* sums);
};

extern const Prebuilt kBaseline, kAvx2, kAvx512;

}  // namespace rdsmc
