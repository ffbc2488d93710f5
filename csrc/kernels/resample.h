// The arithmetic of systematic resampling.
//
// Weights become integers, so that their running sum is exact in any order. It then never
// decreases, a zero weight never gains offspring, and a parallel scan matches a serial one.
#pragma once

#include "elementary.h"

namespace rdsmc {

struct Resampling {
  i64 count, draws;
  double uniform;   // in [0, 1)
  u64 log_weights;  // (count,) float64, with a finite maximum
  u64 sums;         // (count,) int64 scratch
  u64 tiles;        // CUDA: int64 scratch, two for each block of the scan and two more
  u64 out;          // (draws,) int64
};

namespace {

// The integer that the largest weight becomes: the sum of all stays below 2^62.
RDSMC_INLINE double weight_unit(i64 count) {
  double unit = 0x1p62;
  for (i64 covered = 1; covered < count; covered *= 2) unit /= 2;
  return unit;
}

// How many draws fall at or below a running sum.
RDSMC_INLINE i64 draws_within(const Resampling& job, i64 sum, i64 total, double draws_per_unit) {
  const double reach = static_cast<double>(sum) * draws_per_unit - job.uniform;
  const i64 whole = static_cast<i64>(reach);
  const i64 draws = whole + (static_cast<double>(whole) < reach);
  return sum == total || draws > job.draws ? job.draws : draws;
}

}  // namespace
}  // namespace rdsmc
