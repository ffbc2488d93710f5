// What a lone chain learns as it moves: its step, and the moments that give it a diagonal metric.
// A chain that adapts is not an exact sampler, so only the pilot asks for this.
#pragma once

#include "elementary.h"
#include "job.h"
#include "team.h"

namespace rdsmc {
namespace {

// A Robbins-Monro update of the log step. Its gain falls with the number of moves `done`, unless
// the chain is meant to follow a changing scale.
template <class V>
RDSMC_INLINE V adapted_step(const Job& job, i64 done, const V& step, const V& chance) {
  const double gain = job.own_metric ? 1.3 : 12.0 / (8 + done) + 0.1;
  return step * exp((chance - job.acceptance) * gain);
}

// The weight of the point after move number `done` in a chain's moments. If the log density rose by
// more than it can at equilibrium, the chain is descending, and earlier points say little of the
// slope where it is now. On an exponential wall, remembering them would set its pace.
template <class V>
RDSMC_INLINE V weight_of_a_point(const Job& job, i64 done, const V& rise) {
  const double even = 1.0 / done;
  const V usual(even > job.forgetting ? even : job.forgetting);
  const V by_chance = sqrt(V(job.dim)) * 3 + 4;
  return select(rise > by_chance, greater(usual, V(0.9)), usual);
}

template <class V, int Stride>
struct Moments {
  Row<V, Stride> rows;
  int dim;

  RDSMC_INLINE V& at(MomentRow which, int i) const { return rows[which * dim + i]; }

  RDSMC_INLINE void start(int i, const V& position, const V& force, const V& width) const {
    at(kMean, i) = position;
    at(kForceMean, i) = force;
    at(kWidth, i) = width;
    at(kDeviation, i) = at(kForceDeviation, i) = V(0);
  }

  // Adds a point with the weight `rate`, and returns the coordinate's new width. That is the root
  // of the position's deviation over the force's, which is exact for a Gaussian even far out in
  // its tail. Where the force is constant, the range covered bounds it. Absolute deviations are
  // used because squares would overflow on the way in from far out.
  RDSMC_INLINE V add(int i, const V& rate, const V& position, const V& force) const {
    const auto update = [&](MomentRow mean, MomentRow deviation, const V& value) RDSMC_LAMBDA {
      const V gap = value - at(mean, i);
      at(mean, i) += gap * rate;
      at(deviation, i) += (abs(gap) - at(deviation, i)) * rate;
      return at(deviation, i);
    };
    const V moved = update(kMean, kDeviation, position);
    const V turned = update(kForceMean, kForceDeviation, force), width = at(kWidth, i);
    const V fresh = lesser(sqrt(moved / turned), moved * 6);
    return select(rate > 0, lesser(greater(fresh, width * 0.125), width * 8), width);
  }
};

}  // namespace
}  // namespace rdsmc
