// One annealing chain a lane, as a state machine: `propose` a point, let the caller evaluate the
// target there, `settle` with the result. The fused and stepwise kernels both drive it.
#pragma once

#include "random.h"
#include "reference.h"
#include "tally.h"

namespace rdsmc {
namespace {

// Which evaluation of the target a chain is at. Level 0 is its first draw.
struct Cursor {
  i64 level, move, leapfrog;

  static RDSMC_INLINE Cursor at(const Job& job, i64 tick) {
    if (tick == 0) return {0, 0, 0};
    const i64 move = (tick - 1) / job.leapfrogs;
    return {1 + move / job.moves, move % job.moves, (tick - 1) % job.leapfrogs};
  }
  static RDSMC_INLINE i64 ticks(const Job& job) {
    return 1 + job.levels * job.moves * job.leapfrogs;
  }

  RDSMC_INLINE void advance(const Job& job) {
    if (level > 0 && ++leapfrog < job.leapfrogs) return;
    leapfrog = 0;
    if (level > 0 && ++move < job.moves) return;
    move = 0;
    ++level;
  }
};

// `Dim` is 0 where the dimension is known only at run time.
template <class V, int Dim, int Stride, int RecordStride>
class Chain {
 public:
  using Real = typename V::Scalar;
  using R = Row<V, Stride>;

  RDSMC_INLINE Chain(const Job& job, i64 first_item, R memory, Row<V, RecordStride> record)
      : job_(job),
        first_item_(first_item),
        memory_(memory),
        tally_{record, dim()},
        items_(first_item, job.particles * job.slots, job.slots),
        beta_step_((job.beta_to - job.beta_from) / job.levels),
        prior_(job.bare ? 0 : 1),
        spread_(items_.read(job.spread, 0)),
        label_(items_.read(job.label, 0)) {
    lowest_ = highest_ = static_cast<int>(label_.get(0));
    for (int lane = 1; lane < V::kWidth; ++lane) {
      const int label = static_cast<int>(label_.get(lane));
      lowest_ = label < lowest_ ? label : lowest_;
      highest_ = label > highest_ ? label : highest_;
    }
  }

  RDSMC_INLINE int dim() const { return Dim ? Dim : static_cast<int>(job_.dim); }
  RDSMC_INLINE R row(int which) const { return memory_ + (kChainScalars + which * dim()); }

  RDSMC_INLINE void load_particles() {
    items_.read_row(job_.centre, dim(), row(kCentre));
    items_.read_row(job_.step, dim(), row(kStep));
    if (job_.tilt.address) items_.read_row(job_.tilt, dim(), row(kTiltOrSpare));
  }

  RDSMC_INLINE void begin(i64 round) {
    using Words = WordsOf<V>;
    if (round == 0) tally_.clear();
    const auto particle = [&](int lane) {
      return static_cast<u64>(job_.first_particle + items_.row[lane]);
    };
    const auto chain = [&](int lane) {
      return first_item_ + lane + (round - items_.row[lane]) * job_.slots;
    };
    random_.seed(job_.seed, static_cast<u32>(job_.stream),
                 by_lane<Words>([&](int lane) { return static_cast<u32>(particle(lane)); }),
                 by_lane<Words>([&](int lane) { return static_cast<u32>(particle(lane) >> 32); }),
                 by_lane<Words>([&](int lane) { return static_cast<u32>(chain(lane)); }));
    // A lane with no chain to run carries a weight of zero.
    log_weight_ = by_lane<V>([&](int lane) {
      return lane < items_.live && chain(lane) < job_.chains ? Real(0) : -FormatOf<V>::infinity();
    });
    log_h_ = energy_ = accepted_ = V(0);
    shrink_ = V(1);
  }

  // Leaves the next point to evaluate in row(kPoint).
  RDSMC_INLINE void propose(const Cursor& at) {
    if (at.level == 0) {
      draw();
    } else if (at.leapfrog == 0) {
      launch(beta(at));
    } else {
      leapfrog(beta(at));
    }
    if (job_.reference.shapes == 0) return;
    RDSMC_OVER_ROW
    for (int i = 0; i < dim(); ++i) row(kSpare)[i] = row(kPoint)[i];
    mixture().template colour<false>(label_, lowest_, highest_, row(kSpare), row(kPoint));
  }

  // Takes the target's value at row(kPoint), with its gradient in row(kGradient).
  RDSMC_INLINE void settle(const Cursor& at, const V& value) {
    V log_h = job_.reference.shapes ? over_reference(value) : tilted(value);
    const MaskOf<V> inside = is_finite(log_h);
    log_h = select(inside, log_h, -infinity<V>());
    if (at.level == 0) {
      tally_.note_faults(log_weight_ == 0, value, inside & broken_force(), row(kPoint));
      adopt(V(0) == V(0), log_h);
      // With no moves, every level would weigh the same point.
      weigh(job_.moves ? beta_step_ : job_.beta_to - job_.beta_from);
    } else if (at.leapfrog + 1 == job_.leapfrogs) {
      decide(beta(at), log_h);
      if (at.move + 1 == job_.moves && at.level < job_.levels) weigh(beta_step_);
    }
  }

  RDSMC_INLINE void finish(i64 round) {
    const V gumbel = -log_positive(V(1e-30) - log_positive(random_.uniform()));
    const Real moves = job_.moves ? job_.levels * job_.moves : 1;
    tally_.add(round == 0, log_weight_, gumbel, log_h_, accepted_ / moves, row(kPosition),
               row(kForce));
  }

  // Between the kernels of the stepwise back end, the scalars wait in memory beside the rows.
  RDSMC_INLINE void suspend() {
    for (int i = 0; i < 4; ++i) memory_[i] = reinterpret<V>(convert<BitsOf<V>>(random_.state[i]));
    each_scalar([](V& scalar, V& slot) { slot = scalar; });
  }
  RDSMC_INLINE void resume() {
    for (int i = 0; i < 4; ++i)
      random_.state[i] = convert<WordsOf<V>>(reinterpret<BitsOf<V>>(memory_[i]));
    each_scalar([](V& scalar, V& slot) { scalar = slot; });
  }

 private:
  template <class Function>
  RDSMC_INLINE void each_scalar(Function visit) {
    visit(log_h_, memory_[4]);
    visit(log_weight_, memory_[5]);
    visit(energy_, memory_[6]);
    visit(accepted_, memory_[7]);
    visit(shrink_, memory_[8]);
  }

  RDSMC_INLINE Mixture<V> mixture() const { return {job_.reference, dim()}; }
  RDSMC_INLINE V beta(const Cursor& at) const { return V(job_.beta_from + beta_step_ * at.level); }

  RDSMC_INLINE void try_at(int i, const V& trial) const {
    row(kTrial)[i] = trial;
    row(kPoint)[i] = row(kCentre)[i] + trial * spread_;
  }

  RDSMC_INLINE void draw() {
    if (job_.start.address) {
      RDSMC_OVER_ROW
      for (int i = 0; i < dim(); ++i) try_at(i, items_.read(job_.start, i));
    } else {
      random_.each_normal(dim(), [&](int i, const V& normal) RDSMC_LAMBDA { try_at(i, normal); });
    }
  }

  // A fresh momentum, half a kick and a drift.
  RDSMC_INLINE void launch(const V& beta) {
    if (job_.jitter > 0) shrink_ = V(1) - random_.uniform() * job_.jitter;
    V energy(0);
    random_.each_normal(dim(), [&](int i, const V& normal) RDSMC_LAMBDA {
      const V position = row(kPosition)[i], pull = position * prior_,
              step = row(kStep)[i] * shrink_;
      const V momentum = normal + step * 0.5 * (row(kForce)[i] * beta - pull);
      energy += normal * normal + pull * position;
      row(kMomentum)[i] = momentum;
      try_at(i, position + step * momentum);
    });
    energy_ = energy;
  }

  RDSMC_INLINE void leapfrog(const V& beta) {
    RDSMC_OVER_ROW
    for (int i = 0; i < dim(); ++i) {
      const V trial = row(kTrial)[i], step = row(kStep)[i] * shrink_;
      const V momentum = row(kMomentum)[i] + step * (row(kTrialForce)[i] * beta - trial * prior_);
      row(kMomentum)[i] = momentum;
      try_at(i, trial + step * momentum);
    }
  }

  // The last half kick, and the Metropolis test. A NaN rejects.
  RDSMC_INLINE void decide(const V& beta, const V& log_h) {
    V energy(0);
    const V half = shrink_ * 0.5;
    RDSMC_OVER_ROW
    for (int i = 0; i < dim(); ++i) {
      const V trial = row(kTrial)[i], pull = trial * prior_;
      const V momentum =
          row(kMomentum)[i] + row(kStep)[i] * half * (row(kTrialForce)[i] * beta - pull);
      energy += momentum * momentum + pull * trial;
    }
    const V log_ratio = (log_h - log_h_) * beta + (energy_ - energy) * 0.5;
    const V chance = greater(exp(lesser(V(0), log_ratio)), V(0));
    accepted_ += chance;
    adopt(random_.uniform() <= chance, log_h);
  }

  RDSMC_INLINE void adopt(const MaskOf<V>& accept, const V& log_h) {
    log_h_ = select(accept, log_h, log_h_);
    RDSMC_OVER_ROW
    for (int i = 0; i < dim(); ++i) {
      row(kPosition)[i] = select(accept, row(kTrial)[i], row(kPosition)[i]);
      row(kForce)[i] = select(accept, row(kTrialForce)[i], row(kForce)[i]);
    }
  }

  // The weight of a level is taken at the point drawn for the level before it.
  RDSMC_INLINE void weigh(double beta_step) {
    if (beta_step != 0) log_weight_ += log_h_ * beta_step;
  }

  // These two turn the target's value and gradient into log h and its gradient in e.
  RDSMC_INLINE V tilted(V value) const {
    const R gradient = row(kGradient), tilt = row(kTiltOrSpare);
    if (job_.tilt.address == 0) {
      set_force(value, [&](int i) RDSMC_LAMBDA { return gradient[i] * spread_; });
      return value;
    }
    RDSMC_OVER_ROW
    for (int i = 0; i < dim(); ++i) value += tilt[i] * row(kTrial)[i];
    set_force(value, [&](int i) RDSMC_LAMBDA { return gradient[i] * spread_ + tilt[i]; });
    return value;
  }

  RDSMC_INLINE V over_reference(V value) const {
    const R force = row(kTrialForce), gradient = row(kGradient), z = row(kSpare);
    V pull(0);
    const bool lone = !job_.bare && job_.reference.shapes == 1;
    if (lone) {  // z is already the whitened point
      V square(0);
      RDSMC_OVER_ROW
      for (int i = 0; i < dim(); ++i) square += z[i] * z[i];
      value -= mixture().radial(0, square, pull);
    } else if (!job_.bare) {
      value -= mixture().divide(row(kPoint), gradient, force, z, row(kTiltOrSpare));
    }
    mixture().template colour<true>(label_, lowest_, highest_, gradient, force);
    set_force(value, [&](int i) RDSMC_LAMBDA {
      return (lone ? force[i] + z[i] * pull : force[i]) * spread_;
    });
    return value;
  }

  RDSMC_INLINE MaskOf<V> broken_force() const {
    V poison(0);
    RDSMC_OVER_ROW
    for (int i = 0; i < dim(); ++i) poison += row(kGradient)[i] * 0;
    return poison != poison;
  }

  // A move is valid with any force that depends on the position alone, so a gradient that is not
  // finite becomes zero and costs no mass.
  template <class Function>
  RDSMC_INLINE void set_force(const V& log_h, Function raw) const {
    const V limit = select(is_finite(log_h), job_.gradient_free ? V(0) : infinity<V>(), V(0));
    RDSMC_OVER_ROW
    for (int i = 0; i < dim(); ++i) {
      const V force = raw(i);
      row(kTrialForce)[i] = select(abs(force) < limit, force, V(0));
    }
  }

  const Job& job_;
  i64 first_item_;
  R memory_;
  Tally<V, RecordStride> tally_;
  Items<V> items_;
  double beta_step_;
  Real prior_;
  int lowest_, highest_;
  V spread_, label_;
  Random<V> random_;
  V log_h_, log_weight_, energy_, accepted_, shrink_;
};

}  // namespace
}  // namespace rdsmc
