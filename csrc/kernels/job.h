// The arguments of every kernel, filled in by Python and passed by value.
//
// A job is annealed importance sampling (AIS). For each particle, it takes `chains` points e from
// N(0, I) h(e)^beta_from to N(0, I) h(e)^beta_to. With z = centre + spread e:
//
//   no reference      h = target(z) exp(tilt . e)
//   a reference r     h = target(u) / r(u),   u = mean[label] + colour[label] z
//
// With beta_from = beta_to = 1, the same job is many-chain HMC on the target. A particle that has
// one chain may then adapt its step and metric, and keep its moments and its draws.
//
// All arrays hold the job's floating-point type. An address of 0 means that the array is absent.
#pragma once

#include "portable.h"

namespace rdsmc {

// A strided matrix with a row for each particle. A stride of 0 broadcasts.
struct Field {
  u64 address;
  i64 row_stride, column_stride;
};

// A Gaussian mixture in which each of `components` covariances comes in `radii` sizes. A diagonal
// factor may first stretch z along `rank` orthonormal axes, which makes a low-rank metric.
//
// Each dense factor is followed by its transpose. Both are stored in panels of rows, padded with
// zeros, in which each column is contiguous. So a CPU streams them, and a warp's reads coalesce.
struct Reference {
  i64 components, radii;
  i64 dense;        // whether the factors are (d, d) matrices or (d,) diagonals
  i64 rank;         // a multiple of kAxesAtOnce
  u64 axes;         // (components, rank, d)
  u64 stretches;    // (components, 2, rank): each axis's factor less 1, then its inverse less 1
  u64 means;        // (components, d)
  u64 colour;       // lower triangular A with A A' = covariance
  u64 whiten;       // the inverse of `colour`
  u64 log_weights;  // (components, radii), with the normalising constants folded in
  u64 precisions;   // (radii,): 1 / radius^2
};

constexpr int kAxesAtOnce = 4, kCpuPanel = 6, kCudaPanel = 32;

struct Job {
  i64 dim, particles, first_particle;
  // A particle's chains are dealt to `slots` lanes, which run one each in every round.
  i64 chains, slots, first_round, end_round;
  // Each level weighs, then makes `moves` HMC moves. MALA is HMC with one leapfrog step.
  i64 levels, moves, leapfrogs;
  u64 seed, stream;
  double beta_from, beta_to;
  i64 eased;           // beta follows a smoothstep, with short steps at both ends, and not a line
  double short_steps;  // this share of the moves shrinks its step further, by up to ten times
  double acceptance;   // if not 0, each chain moves its step toward this rate after every move
  i64 own_metric;      // each chain also keeps moments, and fits its diagonal metric to them
  double forgetting;   // the least weight of a new point in those moments
  i64 thin;            // if not 0, keep the chain's state after every so many moves
  double jitter;       // each move shrinks its step by a uniform fraction of at most this
  i64 bare;            // sample the target itself: neither N(0, I) nor r enters the density
  i64 gradient_free;   // ignore the gradient of h
  // Also weigh by 1 + |grad log h|^2, which is large near a peak, and pick the largest weight. The
  // record's sums and means then stand for nothing, so r is only the mixture's largest term.
  i64 steepest;
  Field centre, spread, step, start, tilt, label;
  Reference reference;
  u64 data, indices;  // a compiled target's constants, and its int32 tables
  u64 records, workspace;
  // Where points go out to a target and its values and gradients come back.
  Field points, values, gradients;
  i64 tick;      // how many evaluations of this round are done
  i64 end_tick;  // if not 0, a fused CUDA launch stops before this one, and a later one goes on
};

// What a lane records of its chains, and a particle of its lanes: these scalars, then these rows.
enum Record : int {
  kLargestLogWeight,
  kWeightSum,  // relative to the largest, like the sum of squares
  kWeightSquares,
  kAccepted,
  kLiveChains,
  kNanValues,
  kBadGradients,
  kInfiniteValues,
  kPickKey,
  kPickLogH,
  kPickStep,
  kRecordScalars
};
enum RecordRow : int { kMeanDraw, kMeanForce, kPick, kWitness, kRecordRows };
// With `own_metric` these rows follow. A deviation is a mean absolute one.
enum MomentRow : int { kMean, kDeviation, kForceMean, kForceDeviation, kWidth, kMomentRows };

// Last come the kept states, each as log h, the position and the force.
RDSMC_INLINE i64 trace_offset(const Job& job) {
  return kRecordScalars + (kRecordRows + (job.own_metric ? kMomentRows : 0)) * job.dim;
}
RDSMC_INLINE i64 record_size(const Job& job) {
  const i64 kept = job.thin ? job.levels * job.moves / job.thin : 0;
  return trace_offset(job) + kept * (1 + 2 * job.dim);
}

// A chain's working memory: these scalars, then these rows, then the target's scratch space.
constexpr int kChainScalars = 11;
enum ChainRow : int {
  kPosition,
  kForce,
  kTrial,
  kMomentum,
  kCentre,
  kStep,
  kTiltOrSpare,  // a job has a tilt or a reference, never both
  // The rest need not outlive a stepwise kernel.
  kPoint,
  kGradient,
  kSpare,
  kOtherSpare,
  kChainRows
};

// Rows that lie a large power of two apart would evict each other from the cache.
RDSMC_INLINE constexpr i64 row_offset(int which, i64 dim) {
  return kChainScalars + which * (dim % 16 ? dim : dim + 3);
}
RDSMC_INLINE constexpr i64 chain_size(i64 dim) { return row_offset(kChainRows, dim); }

}  // namespace rdsmc
