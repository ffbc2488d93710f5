// One annealing chain a lane, as a state machine: `propose` a point, let the caller evaluate the
// target there, `settle` with the result. The fused and stepwise kernels both drive it.
#pragma once

#include "random.h"
#include "reference.h"
#include "tally.h"
#include "warmup.h"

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

  // Only the ends of a trajectory need the target's value.
  RDSMC_INLINE bool midway(const Job& job) const {
    return level > 0 && leapfrog + 1 < job.leapfrogs;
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

  // The rows from kPoint on are in `work`, which is laid out like `memory` and may be the same.
  RDSMC_INLINE Chain(const Job& job, i64 first_item, R memory, R work, Row<V, RecordStride> record)
      : job_(job),
        memory_(memory),
        work_(work),
        tally_{record, dim()},
        items_(first_item, job.particles * job.slots, job.slots),
        level_step_(1.0 / job.levels),
        prior_(job.bare ? 0 : 1),
        spread_(items_.read(job.spread, 0)),
        gain_(job.gradient_free  ? V(0)
              : job.tilt.address ? V(1)
                                 : spread_),
        step_(job.step.column_stride ? V(1) : items_.read(job.step, 0)),
        label_(items_.read(job.label, 0)) {
    if (rotates()) step_ = lesser(step_, V(1));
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

  RDSMC_INLINE void begin(i64 round) {
    using Words = WordsOf<V>;
    if (round == 0) tally_.clear();
    Scalars<Words> low, high, chain;
    Scalars<V> log_weight;
    i64 particle = items_.row(0), slot = items_.first - particle * job_.slots;
    for (int lane = 0; lane < V::kWidth; ++lane) {
      const u64 number = job_.first_particle + particle;
      low.lane[lane] = static_cast<u32>(number);
      high.lane[lane] = static_cast<u32>(number >> 32);
      chain.lane[lane] = static_cast<u32>(round * job_.slots + slot);
      // A lane with no chain to run carries a weight of zero.
      const bool runs = lane < items_.live && round * job_.slots + slot < job_.chains;
      log_weight.lane[lane] = runs ? Real(0) : -FormatOf<V>::infinity();
      if (++slot == job_.slots) slot = 0, ++particle;
    }
    random_.seed(job_.seed, static_cast<u32>(job_.stream), bit_cast<Words>(low),
                 bit_cast<Words>(high), bit_cast<Words>(chain));
    log_weight_ = bit_cast<V>(log_weight);
    log_h_ = energy_ = square_ = accepted_ = V(0);
    pace_ = step_;
  }

  // Leaves the next point to evaluate in row(kPoint).
  RDSMC_INLINE void propose(const Cursor& at) {
    if (at.level > 0 && at.leapfrog > 0) {
      with_steps([&](auto step) RDSMC_LAMBDA { leapfrog(beta(at), step); });
    } else {
      if (at.level > 0 && job_.jitter > 0) pace_ = step_ * shrinkage(random_.uniform());
      if (at.level == 0 && job_.start.address) {
        items_.read_row(job_.start, dim(), row(kMomentum));
      } else {
        random_.fill_with_normals(dim(), row(kMomentum));
      }
      if (at.level == 0) {
        draw();
      } else {
        with_steps([&](auto step) RDSMC_LAMBDA { launch(beta(at), step); });
      }
    }
    if (job_.reference.shapes == 0) return;
    if (lowest_ == highest_ && !job_.reference.dense)
      return mixture().colour_in_place(lowest_, row(kPoint));
    RDSMC_FOR_ROW(i, dim()) row(kSpare)[i] = row(kPoint)[i];
    mixture().template colour<false>(label_, lowest_, highest_, row(kSpare), row(kPoint));
  }

  // Whether `settle` reads row(kPoint).
  RDSMC_INLINE bool needs_point(const Cursor& at) const {
    return at.level == 0 || (!job_.bare && job_.reference.shapes > 1);
  }

  // Takes the target's value at row(kPoint), with its gradient in row(kGradient). `propose` or
  // `finish` must follow before the work rows are used for anything else.
  RDSMC_INLINE void settle(const Cursor& at, const V& value) {
    const V poison = at.level == 0 ? poison_of_gradient() : V(0);
    V log_h = job_.reference.shapes ? over_reference(value, at.midway(job_)) : tilted(value);
    if (at.midway(job_)) return;
    const MaskOf<V> inside = is_finite(log_h);
    log_h = select(inside, log_h, -infinity<V>());
    if (at.level == 0) {
      tally_.note_faults(log_weight_ == 0, value, inside & (poison != poison), row(kPoint));
      accept_ = V(0) == V(0);
      log_h_ = log_h;
      // With no moves, every level would weigh the same point.
      weigh(job_.moves ? beta_at(1) - beta_at(0) : job_.beta_to - job_.beta_from);
      if (job_.own_metric) {
        RDSMC_FOR_ROW(i, dim()) moments().start(i, row(kTrial)[i], trial_force(i), row(kStep)[i]);
      }
    } else {
      V chance;
      with_steps([&](auto step) RDSMC_LAMBDA { chance = decide(beta(at), log_h, step); });
      if (job_.acceptance > 0 || job_.thin)
        learn((at.level - 1) * job_.moves + at.move + 1, chance);
      if (at.move + 1 == job_.moves && at.level < job_.levels)
        weigh(beta_at(at.level + 1) - beta_at(at.level));
    }
  }

  RDSMC_INLINE void finish(i64 round) {
    const V gumbel = -log_positive(V(1e-30) - log_positive(random_.uniform()));
    const Real moves = job_.moves ? job_.levels * job_.moves : 1;
    const V gain = gain_at(log_h_);
    RDSMC_FOR_ROW(i, dim()) {
      adopt(i);
      row(kForce)[i] = finite_or_zero(row(kForce)[i] * gain);
    }
    if (job_.slope_power) {
      V square(0);
      RDSMC_FOR_ROW(i, dim()) square += row(kForce)[i] * row(kForce)[i];
      log_weight_ += log_positive(lesser(Team::sum(square) + 1, V(1e12))) * Real(job_.slope_power);
    }
    tally_.add(round == 0, log_weight_, gumbel, log_h_, step_, accepted_ / moves, row(kPosition),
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
    visit(pace_, memory_[8]);
    visit(square_, memory_[9]);
    visit(step_, memory_[10]);
  }

  RDSMC_INLINE Mixture<V> mixture() const { return {job_.reference, dim()}; }
  RDSMC_INLINE Moments<V, RecordStride> moments() const { return {tally_.row(kRecordRows), dim()}; }

  RDSMC_INLINE double beta_at(i64 level) const {
    const double t = level * level_step_;
    return job_.beta_from +
           (job_.beta_to - job_.beta_from) * (job_.eased ? t * t * (3 - 2 * t) : t);
  }
  RDSMC_INLINE V beta(const Cursor& at) const { return V(beta_at(at.level)); }

  // Of a move's step. A random length avoids periodic orbits, and a far shorter step enters necks.
  RDSMC_INLINE V shrinkage(const V& uniform) const {
    const V factor = V(1) - uniform * job_.jitter;
    if (job_.dips == 0) return factor;
    constexpr double kLogTen = 2.302585092994046;
    return factor * exp(lesser(V(1 - job_.dips) - uniform, V(0)) * (kLogTen / job_.dips));
  }

  // After move number `done`: adapts to it, and keeps the new state.
  RDSMC_INLINE void learn(i64 done, const V& chance) {
    if (job_.acceptance > 0) {
      step_ = adapted_step(job_, done, step_, chance);
      pace_ = step_ = job_.own_metric || rotates() ? lesser(step_, V(1)) : step_;
    }
    if (job_.own_metric) {
      const double even = 1.0 / done;
      const V rate = select(accept_, V(even > job_.fade ? even : job_.fade), V(0));
      // A small step goes into the widths, whose bounded changes would otherwise hold it back.
      const MaskOf<V> slow = step_ < 0.05;
      const V fold = select(slow, step_ * 4, V(1));
      pace_ = step_ = select(slow, V(0.25), step_);
      RDSMC_FOR_ROW(i, dim()) {
        adopt(i);
        const V width = moments().add(i, rate, row(kPosition)[i], row(kForce)[i]) * fold;
        row(kStep)[i] = moments().at(kWidth, i) = lesser(greater(width, V(1e-30)), V(1e30));
      }
    }
    if (job_.thin && done % job_.thin == 0) {
      const auto kept =
          tally_.record + trace_offset(job_) + (done / job_.thin - 1) * (1 + 2 * dim());
      const V gain = gain_at(log_h_);
      kept[0] = log_h_;
      RDSMC_FOR_ROW(i, dim()) {
        adopt(i);
        kept[1 + i] = row(kPosition)[i];
        kept[1 + dim() + i] = row(kForce)[i] * gain;
      }
    }
  }

  // A force is `gain_` times what row(kGradient) or row(kForce) holds. A move is valid with any
  // force that depends on the position alone, so a gradient that is not finite becomes zero and
  // costs no mass.
  RDSMC_INLINE V trial_force(int i) const { return finite_or_zero(row(kGradient)[i]); }
  RDSMC_INLINE V gain_at(const V& log_h) const { return select(is_finite(log_h), gain_, V(0)); }

  // Under a reference, N(0, I) is nearly all of the density. Kicks of tan(a / 2) around a drift of
  // sin(a) turn it exactly, by the angle a, so that only h limits the step in any dimension.
  RDSMC_INLINE bool rotates() const { return job_.reference.shapes && !job_.step.column_stride; }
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

  // The last verdict takes effect in the pass that next reads the position.
  RDSMC_INLINE void adopt(int i) const {
    const V position = select(accept_, row(kTrial)[i], row(kPosition)[i]);
    const V force = select(accept_, trial_force(i), row(kForce)[i]);
    row(kPosition)[i] = position;
    row(kForce)[i] = force;
  }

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
    energy = Team::sum(energy), square = Team::sum(square);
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

  // The weight of a level is taken at the point drawn for the level before it.
  RDSMC_INLINE void weigh(double beta_step) {
    if (beta_step != 0) log_weight_ += log_h_ * beta_step;
  }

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
    const bool lone = !job_.bare && job_.reference.shapes == 1;
    V pull(0);
    if (lone) {  // z is already the whitened point. With one size, only the value needs its length
      V square(0);
      if (!midway || job_.reference.radii > 1) {
        RDSMC_FOR_ROW(i, dim()) square += z(i) * z(i);
      }
      value -= mixture().radial(0, Team::sum(square), pull);
    }
    // A gradient that is not finite goes first, before the metric mixes it into every coordinate.
    if (job_.reference.shapes == 1 && !job_.reference.dense) {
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
  Tally<V, RecordStride> tally_;
  Items<V> items_;
  double level_step_;
  Real prior_;
  int lowest_, highest_;
  V spread_, gain_, step_, label_;
  Random<V> random_;
  V log_h_, log_weight_, accepted_, pace_;
  V energy_, square_;  // the squared lengths of the fresh momentum and of the position
  MaskOf<V> accept_{0};
};

}  // namespace
}  // namespace rdsmc
