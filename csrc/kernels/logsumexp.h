// The online logsumexp of a lane's AIS weights, with weighted means and one weighted draw.
//
// The mean weight estimates the noised density, and the weighted means of the position and the
// force give the score. Sums are kept relative to the largest weight so far, so no chain's result
// is stored. reduce.h merges the lanes. All threads of a team write the same scalars, once all have
// read the old ones.
#pragma once

#include "elementary.h"
#include "job.h"

namespace rdsmc {
namespace {

template <class V, int Stride>
struct OnlineLogSumExp {
  Row<V, Stride> record;
  int dim;

  RDSMC_INLINE Row<V, Stride> row(RecordRow which) const {
    return record + (kRecordScalars + which * dim);
  }

  RDSMC_INLINE void clear() const {
    RDSMC_FOR_ROW(i, dim) row(kMeanDraw)[i] = row(kMeanForce)[i] = row(kPick)[i] = V(0);
    for (int i = 0; i < kRecordScalars; ++i) record[i] = V(0);
    record[kLargestLogWeight] = record[kPickKey] = -infinity<V>();
  }

  // Counts what was wrong at a chain's first point, and keeps one such point to show.
  template <class R>
  RDSMC_INLINE void note_faults(const MaskOf<V>& active, const V& value,
                                const MaskOf<V>& bad_gradient, R point) const {
    const MaskOf<V> nan = active & (value != value), infinite = active & (value == infinity<V>());
    if (!any(nan | infinite | (active & bad_gradient))) return;
    const V nans = record[kNanValues], infinities = record[kInfiniteValues];
    const V bad_gradients = record[kBadGradients];
    const MaskOf<V> kept = (nans + infinities == 0) | infinite;
    RDSMC_FOR_ROW(i, dim) row(kWitness)[i] = select(kept, point[i], row(kWitness)[i]);
    Team::barrier();
    record[kNanValues] = nans + indicator<V>(nan);
    record[kInfiniteValues] = infinities + indicator<V>(infinite);
    record[kBadGradients] = bad_gradients + indicator<V>(active & bad_gradient);
  }

  // The pick is the chain with the largest log weight plus Gumbel noise. That is a draw in
  // proportion to weight, and does not depend on how chains are dealt to lanes.
  template <class R>
  RDSMC_INLINE void add(bool first, const V& log_weight, const V& gumbel, const V& log_h,
                        const V& step, const V& acceptance, R position, R force) const {
    const V largest = greater(record[kLargestLogWeight], log_weight);
    const V shift = greater(V(-FormatOf<V>::kLargest), largest);
    const V keep = exp(record[kLargestLogWeight] - shift), weight = exp(log_weight - shift);
    const V sum = record[kWeightSum] * keep + weight;
    const V squares = record[kWeightSquares] * keep * keep + weight * weight;

    const MaskOf<V> live = is_finite(log_weight);
    const V accepted = record[kAccepted] + select(live, acceptance, V(0));
    const V chains = record[kLiveChains] + indicator<V>(live);

    const V key = log_weight + gumbel;
    const MaskOf<V> picked = first ? V(0) == V(0) : key > record[kPickKey];
    const V best = select(picked, key, record[kPickKey]);
    const V best_log_h = select(picked, log_h, record[kPickLogH]);
    const V best_step = select(picked, step, record[kPickStep]);

    Team::barrier();
    record[kLargestLogWeight] = largest;
    record[kWeightSum] = sum;
    record[kWeightSquares] = squares;
    record[kAccepted] = accepted;
    record[kLiveChains] = chains;
    record[kPickKey] = best;
    record[kPickLogH] = best_log_h;
    record[kPickStep] = best_step;
    RDSMC_FOR_ROW(i, dim) {
      row(kMeanDraw)[i] = row(kMeanDraw)[i] * keep + position[i] * weight;
      row(kMeanForce)[i] = row(kMeanForce)[i] * keep + force[i] * weight;
      row(kPick)[i] = select(picked, position[i], row(kPick)[i]);
    }
  }
};

}  // namespace
}  // namespace rdsmc
