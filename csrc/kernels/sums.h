// Accumulators for the long sums of generated targets.
#pragma once

#include "elementary.h"

namespace rdsmc {
namespace {

// Kahan's sum. A plain float32 sum over many rows would lose the digits that a Metropolis test
// needs.
template <class V>
RDSMC_INLINE void add_compensated(V& sum, V& lost, const V& term) {
  const V corrected = term - lost, next = sum + corrected;
  const V error = (next - sum) - corrected;
  lost = select(is_finite(error), error, V(0));
  sum = next;
}

// The sum of log(1 + x) over terms in [0, 1], with one logarithm for some fifty of them. It keeps
// their product less one, so tiny terms lose no digits.
template <class V>
class SumOfLogs {
 public:
  RDSMC_INLINE void operator=(const V& start) {
    sum_ = start;
    lost_ = excess_ = V(0);
    held_ = 0;
  }

  RDSMC_INLINE void add(const V& x) {
    excess_ = excess_ * (x + 1) + x;
    ++held_;
  }

  // To be called every few terms, before the product can overflow.
  RDSMC_INLINE void carry() {
    if (held_ < 48) return;
    add_compensated(sum_, lost_, log1p(excess_));
    excess_ = V(0);
    held_ = 0;
  }

  RDSMC_INLINE V total() const { return sum_ + log1p(excess_); }

 private:
  V sum_, lost_, excess_;
  int held_;
};

}  // namespace
}  // namespace rdsmc
