// One AIS chain in each lane, with its log weight.
//
// At level k the chain has the density N(0, I) h^beta_k. Its log weight is the sum over the levels
// of (beta_k - beta_{k-1}) log h, each taken before that level's moves.
//
// It is a state machine: `propose` a point, let the caller evaluate the target there, and `settle`
// with the result. The fused and the stepwise loops of ais.h both drive it.
#pragma once

#include "hmc.h"
#include "logsumexp.h"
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
class AisChain : public Hmc<V, Dim, Stride> {
  using Base = Hmc<V, Dim, Stride>;
  using Base::accept_, Base::accepted_;
  using Base::adopt, Base::decide, Base::draw, Base::launch, Base::leapfrog;
  using Base::gain_at, Base::rotates, Base::shrinkage, Base::trial_force, Base::with_steps;
  using Base::job_, Base::memory_, Base::items_, Base::random_;
  using Base::map_to_target, Base::over_reference, Base::poison_of_gradient, Base::tilted;
  using Base::step_, Base::pace_, Base::log_h_, Base::energy_, Base::square_;
  using typename Base::R;
  using typename Base::Real;

 public:
  using Base::dim, Base::row;

  RDSMC_INLINE AisChain(const Job& job, i64 first_item, R memory, R work,
                        Row<V, RecordStride> record)
      : Base(job, first_item, memory, work), sums_{record, dim()}, level_step_(1.0 / job.levels) {}

  RDSMC_INLINE void begin(i64 round) {
    using Words = WordsOf<V>;
    if (round == 0) sums_.clear();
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
      if (++slot == job_.slots) {
        slot = 0;
        ++particle;
      }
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
    map_to_target();
  }

  // Whether `settle` reads row(kPoint).
  RDSMC_INLINE bool needs_point(const Cursor& at) const {
    return at.level == 0 || (!job_.bare && job_.reference.components > 1);
  }

  // Takes the target's value at row(kPoint), with its gradient in row(kGradient). `propose` or
  // `finish` must follow before the work rows are used for anything else.
  RDSMC_INLINE void settle(const Cursor& at, const V& value) {
    const V poison = at.level == 0 ? poison_of_gradient() : V(0);
    V log_h = job_.reference.components ? over_reference(value, at.midway(job_)) : tilted(value);
    if (at.midway(job_)) return;
    const MaskOf<V> inside = is_finite(log_h);
    log_h = select(inside, log_h, -infinity<V>());
    if (at.level == 0) {
      sums_.note_faults(log_weight_ == 0, value, inside & (poison != poison), row(kPoint));
      accept_ = V(0) == V(0);
      log_h_ = log_h;
      // With no moves, every level would weigh the same point.
      weigh(job_.moves ? beta_at(1) - beta_at(0) : job_.beta_to - job_.beta_from);
      if (job_.own_metric) {
        RDSMC_FOR_ROW(i, dim()) moments().start(i, row(kTrial)[i], trial_force(i), row(kStep)[i]);
      }
    } else {
      const V before = log_h_;
      V chance;
      with_steps([&](auto step) RDSMC_LAMBDA { chance = decide(beta(at), log_h, step); });
      if (job_.acceptance > 0 || job_.thin)
        learn((at.level - 1) * job_.moves + at.move + 1, chance, (log_h_ - before) * beta(at));
      if (at.move + 1 == job_.moves && at.level < job_.levels)
        weigh(beta_at(at.level + 1) - beta_at(at.level));
    }
  }

  RDSMC_INLINE void finish(i64 round) {
    const Real moves = job_.moves ? job_.levels * job_.moves : 1;
    const V gain = gain_at(log_h_);
    RDSMC_FOR_ROW(i, dim()) {
      adopt(i);
      row(kForce)[i] = finite_or_zero(row(kForce)[i] * gain);
    }
    V gumbel(0);
    if (job_.steepest) {
      V square(0);
      RDSMC_FOR_ROW(i, dim()) square += row(kForce)[i] * row(kForce)[i];
      log_weight_ += log_positive(lesser(Team::sum(square) + 1, V(1e12)));
      // After the first few draws, hardly any is the best of its lane.
      if (round > 0 && !any(log_weight_ > sums_.record[kPickKey])) return;
    } else {
      gumbel = -log_positive(V(1e-30) - log_positive(random_.uniform()));
    }
    sums_.add(round == 0, log_weight_, gumbel, log_h_, step_, accepted_ / moves, row(kPosition),
              row(kForce));
  }

  // Between launches, the scalars wait in memory beside the rows.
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

  RDSMC_INLINE Moments<V, RecordStride> moments() const { return {sums_.row(kRecordRows), dim()}; }

  RDSMC_INLINE double beta_at(i64 level) const {
    const double t = level * level_step_;
    return job_.beta_from +
           (job_.beta_to - job_.beta_from) * (job_.eased ? t * t * (3 - 2 * t) : t);
  }
  RDSMC_INLINE V beta(const Cursor& at) const { return V(beta_at(at.level)); }

  // After move number `done`: adapts to it, and keeps the new state.
  RDSMC_INLINE void learn(i64 done, const V& chance, const V& rise) {
    if (job_.acceptance > 0) {
      step_ = adapted_step(job_, done, step_, chance);
      pace_ = step_ = job_.own_metric || rotates() ? lesser(step_, V(1)) : step_;
    }
    if (job_.own_metric) {
      const V rate = select(accept_, weight_of_a_point(job_, done, rise), V(0));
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
          sums_.record + trace_offset(job_) + (done / job_.thin - 1) * (1 + 2 * dim());
      const V gain = gain_at(log_h_);
      kept[0] = log_h_;
      RDSMC_FOR_ROW(i, dim()) {
        adopt(i);
        kept[1 + i] = row(kPosition)[i];
        kept[1 + dim() + i] = row(kForce)[i] * gain;
      }
    }
  }

  // The weight of a level is taken at the point drawn for the level before it.
  RDSMC_INLINE void weigh(double beta_step) {
    if (beta_step != 0) log_weight_ += log_h_ * beta_step;
  }

  OnlineLogSumExp<V, RecordStride> sums_;
  double level_step_;
  V log_weight_;
};

}  // namespace
}  // namespace rdsmc
