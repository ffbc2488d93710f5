// The loop of annealed importance sampling (AIS; Neal 2001), for one pack of lanes.
//
// Each lane runs chains one after another. A chain draws a point, and then alternates between
// weighing it and moving it by MALA or HMC, while the inverse temperature rises. ais_chain.h has
// the weights, hmc.h the moves, and logsumexp.h the sums over a lane's chains. Each device adds
// only the way to spread packs over threads.
#pragma once

#include "ais_chain.h"

namespace rdsmc {
namespace {

// A GPU cannot be interrupted, so a long chain runs in several launches, and waits in memory.
#if defined(RDSMC_SCALAR_LANES) && !defined(RDSMC_STATE_IN_REGISTERS)
constexpr bool kInParts = true;
#else
constexpr bool kInParts = false;
#endif

// Whole chains, with the compiled `Target` inside. `stopped()` is polled at every evaluation.
template <class Target, class V, int Stride, int RecordStride, class Stopped>
RDSMC_INLINE void ais_fused(const Target& target, const Job& job, i64 first_item,
                            Row<V, Stride> memory, Row<V, RecordStride> record, Stopped stopped) {
  AisChain<V, Target::kDim, Stride, RecordStride> chain(job, first_item, memory, memory, record);
  const auto* data = pointer<const typename V::Scalar>(job.data);
  const auto* indices = pointer<const i32>(job.indices);
  const i64 ticks = Cursor::ticks(job);
  const i64 done = kInParts ? job.tick : 0;
  if (!done) chain.load_particles();
  for (i64 round = job.first_round; round < job.end_round; ++round) {
    done ? chain.resume() : chain.begin(round);
    Cursor at = Cursor::at(job, done);
    for (i64 tick = done; tick < ticks; ++tick, at.advance(job)) {
      if (stopped()) return;
      if (!done || tick > done) chain.propose(at);  // a part ends just after it proposes
      if (kInParts && tick && tick == job.end_tick) return chain.suspend();
      const auto point = chain.row(kPoint), gradient = chain.row(kGradient),
                 scratch = chain.row(kChainRows);
      Team::barrier();
      const V value = target.evaluate(point, gradient, scratch, data, indices, !at.midway(job));
      Team::barrier();
      chain.settle(at, value);
    }
    chain.finish(round);
  }
}

// The compiled target alone, at `job.points`.
template <class Target, class V, int Stride>
RDSMC_INLINE void evaluate_fused(const Target& target, const Job& job, i64 first_item,
                                 Row<V, Stride> memory) {
  const Items<V> items(first_item, job.particles, 1);
  const int dim = Target::kDim ? Target::kDim : static_cast<int>(job.dim);
  const auto point = memory, gradient = point + dim, scratch = gradient + dim;
  items.read_row(job.points, dim, point);
  Team::barrier();
  const V value =
      target.evaluate(point, gradient, scratch, pointer<const typename V::Scalar>(job.data),
                      pointer<const i32>(job.indices), true);
  Team::barrier();
  items.write(job.values, 0, value);
  items.write_row(job.gradients, dim, gradient);
}

// What happens between two evaluations by torch: settle the last one, then propose the next or,
// after the last of a round, add the chain to its lane's sums.
template <class V, int Stride>
RDSMC_INLINE void ais_stepwise(const Job& job, i64 first_item, Row<V, Stride> memory,
                               Row<V, Stride> work, Row<V, Stride> record) {
  AisChain<V, 0, Stride, Stride> chain(job, first_item, memory, work, record);
  const Items<V> items(first_item, job.particles * job.slots, 1);
  if (job.tick == 0) {
    if (job.first_round == 0) chain.load_particles();
    chain.begin(job.first_round);
  } else {
    const Cursor last = Cursor::at(job, job.tick - 1);
    chain.resume();
    if (chain.needs_point(last)) items.read_row(job.points, chain.dim(), chain.row(kPoint));
    items.read_row(job.gradients, chain.dim(), chain.row(kGradient));
    chain.settle(last, last.midway(job) ? V(0) : items.read(job.values, 0));
  }
  if (job.tick == Cursor::ticks(job)) return chain.finish(job.first_round);
  chain.propose(Cursor::at(job, job.tick));
  items.write_row(job.points, chain.dim(), chain.row(kPoint));
  chain.suspend();
}

}  // namespace
}  // namespace rdsmc
