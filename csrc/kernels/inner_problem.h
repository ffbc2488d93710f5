// The density that a chain samples: from its point e to the target's point, and from the target's
// value and gradient back to log h and its gradient in e. job.h defines e and h.
#pragma once

#include "reference.h"

namespace rdsmc {
namespace {

template <class V, int Dim, int Stride>
class InnerProblem {
 public:
  using Real = typename V::Scalar;
  using R = Row<V, Stride>;

  // The rows from kPoint on are in `work`, which is laid out like `memory` and may be the same.
  RDSMC_INLINE InnerProblem(const Job& job, i64 first_item, R memory, R work)
      : job_(job),
        memory_(memory),
        work_(work),
        items_(first_item, job.particles * job.slots, job.slots),
        spread_(items_.read(job.spread, 0)),
        gain_(job.gradient_free  ? V(0)
              : job.tilt.address ? V(1)
                                 : spread_),
        label_(items_.read(job.label, 0)) {
    lowest_ = highest_ = static_cast<int>(label_.get(0));
    if (job.label.row_stride == 0) return;
    for (int lane = 1; lane < V::kWidth; ++lane) {
      const int label = static_cast<int>(label_.get(lane));
      lowest_ = label < lowest_ ? label : lowest_;
      highest_ = label > highest_ ? label : highest_;
    }
  }

  RDSMC_INLINE int dim() const { return Dim ? Dim : static_cast<int>(job_.dim); }
  RDSMC_INLINE R row(int which) const {
    return (which < kPoint ? memory_ : work_) + row_offset(which, dim());
  }

  RDSMC_INLINE void load_particles() {
    items_.read_row(job_.centre, dim(), row(kCentre));
    if (job_.step.column_stride) items_.read_row(job_.step, dim(), row(kStep));
    if (job_.tilt.address) items_.read_row(job_.tilt, dim(), row(kTiltOrSpare));
  }

 protected:
  RDSMC_INLINE Mixture<V> mixture() const { return {job_.reference, dim(), job_.steepest != 0}; }

  // Under a reference, takes row(kPoint) from whitened coordinates to the target's.
  RDSMC_INLINE void map_to_target() const {
    if (job_.reference.components == 0) return;
    if (lowest_ == highest_ && !job_.reference.dense)
      return mixture().colour_in_place(lowest_, row(kPoint));
    RDSMC_FOR_ROW(i, dim()) row(kSpare)[i] = row(kPoint)[i];
    mixture().template colour<false>(label_, lowest_, highest_, row(kSpare), row(kPoint));
  }

  // A force is `gain_` times what row(kGradient) or row(kForce) holds. A move is valid with any
  // force that depends on the position alone, so a gradient that is not finite becomes zero and
  // costs no mass.
  RDSMC_INLINE V trial_force(int i) const { return finite_or_zero(row(kGradient)[i]); }
  RDSMC_INLINE V gain_at(const V& log_h) const { return select(is_finite(log_h), gain_, V(0)); }

  // These two turn the target's value into log h, and its gradient into that of log h in e, but
  // for the factor `gain_`.
  RDSMC_INLINE V tilted(V value) const {
    if (job_.tilt.address == 0) return value;
    const R gradient = row(kGradient), tilt = row(kTiltOrSpare);
    V lift(0);
    RDSMC_FOR_ROW(i, dim()) {
      lift += tilt[i] * row(kTrial)[i];
      gradient[i] = gradient[i] * spread_ + tilt[i];
    }
    return value + Team::sum(lift);
  }

  RDSMC_INLINE V over_reference(V value, bool midway) const {
    const R gradient = row(kGradient), force = row(kSpare);
    const auto z = [&](int i) RDSMC_LAMBDA { return row(kCentre)[i] + row(kTrial)[i] * spread_; };
    const bool lone = !job_.bare && job_.reference.components == 1;
    V pull(0);
    if (lone) {  // z is already the whitened point. With one size, only the value needs its length
      V square(0);
      if (!midway || job_.reference.radii > 1) {
        RDSMC_FOR_ROW(i, dim()) square += z(i) * z(i);
      }
      value -= mixture().radial(0, Team::sum(square), pull);
    }
    // A gradient that is not finite goes first, before the metric mixes it into every coordinate.
    if (job_.reference.components == 1 && !job_.reference.dense) {
      const Real* scale = mixture().factor(job_.reference.colour, 0, true);
      const bool stretched = job_.reference.rank > 0;
      if (stretched || !lone) {
        RDSMC_FOR_ROW(i, dim()) gradient[i] = trial_force(i) * scale[i];
        mixture().stretch(0, false, V(0) == V(0), gradient);
      }
      if (lone) {
        RDSMC_FOR_ROW(i, dim())
          gradient[i] = (stretched ? gradient[i] : trial_force(i) * scale[i]) + z(i) * pull;
      }
      return value;
    }
    RDSMC_FOR_ROW(i, dim()) gradient[i] = trial_force(i);
    if (!lone && !job_.bare) {
      value -= mixture().divide(row(kPoint), gradient, force, row(kOtherSpare), row(kTiltOrSpare));
    }
    mixture().template colour<true>(label_, lowest_, highest_, gradient, force);
    RDSMC_FOR_ROW(i, dim()) gradient[i] = lone ? force[i] + z(i) * pull : force[i];
    return value;
  }

  // NaN where the gradient is not finite.
  RDSMC_INLINE V poison_of_gradient() const {
    V poison(0);
    RDSMC_FOR_ROW(i, dim()) poison += row(kGradient)[i] * 0;
    return Team::sum(poison);
  }

  const Job& job_;
  R memory_, work_;
  Items<V> items_;
  int lowest_, highest_;  // of the lanes' labels
  V spread_, gain_, label_;
};

}  // namespace
}  // namespace rdsmc
