// Hamiltonian Monte Carlo (HMC) moves on N(0, I) h^beta. With one leapfrog step, a move is the
// Metropolis-adjusted Langevin algorithm (MALA).
//
// A move is `launch`, any number of `leapfrog`s, and `decide`. The caller evaluates the target
// between each two of them.
#pragma once

#include "inner_problem.h"
#include "random.h"

namespace rdsmc {
namespace {

template <class V, int Dim, int Stride>
class Hmc : public InnerProblem<V, Dim, Stride> {
  using Base = InnerProblem<V, Dim, Stride>;

 public:
  using Base::dim, Base::row;
  using typename Base::R;
  using typename Base::Real;

  RDSMC_INLINE Hmc(const Job& job, i64 first_item, R memory, R work)
      : Base(job, first_item, memory, work),
        prior_(job.bare ? 0 : 1),
        step_(job.step.column_stride ? V(1) : items_.read(job.step, 0)) {
    if (rotates()) step_ = lesser(step_, V(1));
  }

 protected:
  using Base::gain_at, Base::trial_force;
  using Base::job_, Base::items_, Base::spread_, Base::gain_;

  // A random factor on a move's step. It avoids periodic orbits, and the occasional far shorter
  // step lets a chain enter a narrow neck.
  RDSMC_INLINE V shrinkage(const V& uniform) const {
    const V factor = V(1) - uniform * job_.jitter;
    if (job_.short_steps == 0) return factor;
    constexpr double kLogTen = 2.302585092994046;
    return factor *
           exp(lesser(V(1 - job_.short_steps) - uniform, V(0)) * (kLogTen / job_.short_steps));
  }

  // Under a reference, N(0, I) is nearly all of the density. Kicks of tan(a / 2) around a drift of
  // sin(a) turn it exactly, by the angle a, so that only h limits the step in any dimension.
  RDSMC_INLINE bool rotates() const {
    return job_.reference.components && !job_.step.column_stride;
  }
  RDSMC_INLINE V half_kick() const {
    return rotates() ? pace_ / (V(1) + sqrt(V(1) - pace_ * pace_)) : pace_ * 0.5;
  }

  // Coordinate i moves by `step(i, pace_)`. A step that all coordinates share is part of `pace_`,
  // so the loops then neither load it nor multiply by it.
  template <class Function>
  RDSMC_INLINE void with_steps(Function run) const {
    if (job_.step.column_stride) {
      run([&](int i, const V& factor) RDSMC_LAMBDA { return row(kStep)[i] * factor; });
    } else {
      run([](int, const V& factor) RDSMC_LAMBDA { return factor; });
    }
  }

  RDSMC_INLINE void try_at(int i, const V& trial) const {
    row(kTrial)[i] = trial;
    row(kPoint)[i] = row(kCentre)[i] + trial * spread_;
  }

  // Applies the last Metropolis test. That waits for the next pass over the row, to save one.
  RDSMC_INLINE void adopt(int i) const {
    const V position = select(accept_, row(kTrial)[i], row(kPosition)[i]);
    const V force = select(accept_, trial_force(i), row(kForce)[i]);
    row(kPosition)[i] = position;
    row(kForce)[i] = force;
  }

  // The chain's first point, which the caller has left in row(kMomentum).
  RDSMC_INLINE void draw() {
    RDSMC_FOR_ROW(i, dim()) {
      const V first = row(kMomentum)[i];
      square_ += first * first;
      try_at(i, first);
    }
    square_ = Team::sum(square_);
  }

  // Half a kick to a fresh momentum, and a drift.
  template <class Step>
  RDSMC_INLINE void launch(const V& beta, Step step) {
    const V half = half_kick(), push = half * beta * gain_at(log_h_), pull = half * prior_;
    V energy(0);
    RDSMC_FOR_ROW(i, dim()) {
      const V normal = row(kMomentum)[i];
      adopt(i);
      const V position = row(kPosition)[i];
      const V momentum = normal + row(kForce)[i] * step(i, push) - position * step(i, pull);
      energy += normal * normal;
      row(kMomentum)[i] = momentum;
      try_at(i, position + momentum * step(i, pace_));
    }
    energy_ = Team::sum(energy);
  }

  template <class Step>
  RDSMC_INLINE void leapfrog(const V& beta, Step step) {
    const V kick = half_kick() * 2, push = kick * beta * gain_, pull = kick * prior_;
    RDSMC_FOR_ROW(i, dim()) {
      const V trial = row(kTrial)[i];
      const V momentum = row(kMomentum)[i] + trial_force(i) * step(i, push) - trial * step(i, pull);
      row(kMomentum)[i] = momentum;
      try_at(i, trial + momentum * step(i, pace_));
    }
  }

  // The last half kick, and the Metropolis test, whose chance it returns. A NaN rejects.
  template <class Step>
  RDSMC_INLINE V decide(const V& beta, const V& log_h, Step step) {
    const V half = half_kick(), push = half * beta * gain_, pull = half * prior_;
    V energy(0), square(0);
    RDSMC_FOR_ROW(i, dim()) {
      const V trial = row(kTrial)[i];
      const V momentum = row(kMomentum)[i] + trial_force(i) * step(i, push) - trial * step(i, pull);
      energy += momentum * momentum;
      square += trial * trial;
    }
    energy = Team::sum(energy);
    square = Team::sum(square);
    const V gained = job_.bare ? energy - energy_ : (energy - energy_) + (square - square_);
    const V chance = greater(exp(lesser(V(0), (log_h - log_h_) * beta - gained * 0.5)), V(0));
    accepted_ += chance;
    accept_ = random_.uniform() <= chance;
    log_h_ = select(accept_, log_h, log_h_);
    square_ = select(accept_, square, square_);
    // A tame trajectory that ends outside the support is no sign of too long a step, so for
    // adaptation it counts as half accepted.
    return select((log_h < -1e20) & (abs(gained) < 1e3), V(0.5), chance);
  }

  Real prior_;     // 1 if N(0, I) is part of the density, else 0
  V step_, pace_;  // the chain's step, and the jittered step of the present move
  Random<V> random_;
  V log_h_, accepted_;
  V energy_, square_;  // the squared lengths of the fresh momentum and of the position
  MaskOf<V> accept_{0};
};

}  // namespace
}  // namespace rdsmc
