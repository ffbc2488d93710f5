// The arguments of every kernel, filled in by Python and passed by value.
//
// A job anneals, for each particle, `chains` points e from N(0, I) h(e)^beta_from to
// N(0, I) h(e)^beta_to. With z = centre + spread e:
//
//   no reference      h = target(z) exp(tilt . e)
//   a reference r     h = target(u) / r(u),   u = mean[label] + colour[label] z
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

// A Gaussian mixture in which each of `shapes` covariances comes in `radii` sizes.
struct Reference {
  i64 shapes, radii;
  i64 dense;        // whether the factors are (d, d) matrices or (d,) diagonals
  u64 means;        // (shapes, d)
  u64 colour;       // any A with A A' = covariance
  u64 whiten;       // lower triangular W with W' W = precision
  u64 log_weights;  // (shapes, radii), with the normalising constants folded in
  u64 precisions;   // (radii,): 1 / radius^2
};

struct Job {
  i64 dim, particles, first_particle;
  // A particle's chains are dealt to `slots` lanes, which run one each in every round.
  i64 chains, slots, first_round, end_round;
  // Each level weighs, then makes `moves` HMC moves. MALA is HMC with one leapfrog step.
  i64 levels, moves, leapfrogs;
  u64 seed, stream;
  double beta_from, beta_to;
  double jitter;      // each move shrinks its step by a uniform fraction of at most this
  i64 bare;           // sample the target itself: neither N(0, I) nor r enters the density
  i64 gradient_free;  // ignore the gradient of h
  i64 slope_power;    // also weigh by this power of 1 + |grad log h|^2, to find a peak by its foot
  Field centre, spread, step, start, tilt, label;
  Reference reference;
  u64 data, indices;  // a compiled target's constants, and its int32 tables
  u64 records, workspace;
  // Where points go out to a target and its values and gradients come back.
  Field points, values, gradients;
  i64 tick;  // stepwise: how many evaluations of this round are done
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
  kRecordScalars
};
enum RecordRow : int { kMeanDraw, kMeanForce, kPick, kWitness, kRecordRows };

// A chain's working memory: these scalars, then these rows, then the target's scratch space.
constexpr int kChainScalars = 10;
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
