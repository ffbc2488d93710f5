// A lane's running summary of its chains: an online logsumexp, weighted means and one weighted
// draw.
#pragma once

#include "elementary.h"
#include "job.h"

namespace rdsmc {
namespace {

template <class V, int Stride>
struct Tally {
  Row<V, Stride> record;
  int dim;

  RDSMC_INLINE Row<V, Stride> row(RecordRow which) const {
    return record + (kRecordScalars + which * dim);
  }

  RDSMC_INLINE void clear() const {
    for (int i = 0; i < kRecordScalars + kWitness * dim; ++i) record[i] = V(0);
    record[kLargestLogWeight] = record[kPickKey] = -infinity<V>();
  }

  // Counts what was wrong at a chain's first point, and keeps one such point to show.
  template <class R>
  RDSMC_INLINE void note_faults(const MaskOf<V>& active, const V& value,
                                const MaskOf<V>& bad_gradient, R point) const {
    const MaskOf<V> nan = active & (value != value), infinite = active & (value == infinity<V>());
    if (!any(nan | infinite | (active & bad_gradient))) return;
    const MaskOf<V> vacant = record[kNanValues] + record[kInfiniteValues] == 0;
    RDSMC_OVER_ROW
    for (int i = 0; i < dim; ++i)
      row(kWitness)[i] = select(vacant | infinite, point[i], row(kWitness)[i]);
    record[kNanValues] += indicator<V>(nan);
    record[kInfiniteValues] += indicator<V>(infinite);
    record[kBadGradients] += indicator<V>(active & bad_gradient);
  }

  // The pick is the chain with the largest log weight plus Gumbel noise. That is a draw in
  // proportion to weight, and does not depend on how chains are dealt to lanes.
  template <class R>
  RDSMC_INLINE void add(bool first, const V& log_weight, const V& gumbel, const V& log_h,
                        const V& acceptance, R position, R force) const {
    const V largest = greater(record[kLargestLogWeight], log_weight);
    const V shift = greater(V(-FormatOf<V>::kLargest), largest);
    const V keep = exp(record[kLargestLogWeight] - shift), weight = exp(log_weight - shift);
    record[kLargestLogWeight] = largest;
    record[kWeightSum] = record[kWeightSum] * keep + weight;
    record[kWeightSquares] = record[kWeightSquares] * keep * keep + weight * weight;

    const MaskOf<V> live = is_finite(log_weight);
    record[kAccepted] += select(live, acceptance, V(0));
    record[kLiveChains] += indicator<V>(live);

    const V key = log_weight + gumbel;
    const MaskOf<V> picked = first ? V(0) == V(0) : key > record[kPickKey];
    record[kPickKey] = select(picked, key, record[kPickKey]);
    record[kPickLogH] = select(picked, log_h, record[kPickLogH]);
    RDSMC_OVER_ROW
    for (int i = 0; i < dim; ++i) {
      row(kMeanDraw)[i] = row(kMeanDraw)[i] * keep + position[i] * weight;
      row(kMeanForce)[i] = row(kMeanForce)[i] * keep + force[i] * weight;
      row(kPick)[i] = select(picked, position[i], row(kPick)[i]);
    }
  }
};

}  // namespace
}  // namespace rdsmc
