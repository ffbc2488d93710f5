// The Gaussian-mixture reference: mapping whitened points to the target's space, and its density.
#pragma once

#include "elementary.h"
#include "fields.h"

namespace rdsmc {
namespace {

// Rows of a dense factor that share each load of x. A warp's threads take one each.
#if defined(RDSMC_HAS_WARPS)
constexpr int kPanel = kCudaPanel, kRowsAtOnce = Team::kSize == 1 ? 4 : 1;
#else
constexpr int kPanel = kCpuPanel, kRowsAtOnce = kPanel;
#endif

// Calls `use(i, (A x)[i])` for each i. `matrix` is A's diagonal, or A in panels as in job.h.
// A dense A is triangular, upper or lower as `Upper` says. Its zeros are mostly not read.
template <class V, bool Upper, class R, class Function>
RDSMC_INLINE void multiply(const Reference& reference, const typename V::Scalar* matrix, int dim,
                           R x, Function use) {
  if (!reference.dense) {
    RDSMC_FOR_ROW(i, dim) use(i, x[i] * matrix[i]);
    return;
  }
  constexpr int kRows = kRowsAtOnce * Team::kSize;
  Team::barrier();
  RDSMC_OVER_ROW
  for (int first = 0; first < dim; first += kRows) {
    const int top = first + Team::rank(), begin = Upper ? first : 0;
    const int end = !Upper && first + kRows < dim ? first + kRows : dim;
    if (Team::kSize > kPanel && top >= dim) break;  // a block is taller than the padding
    const auto* panel = matrix + top / kPanel * (kPanel * dim) + top % kPanel;
    V sums[kRowsAtOnce];
    RDSMC_UNROLL
    for (V& sum : sums) sum = V(0);
    RDSMC_OVER_ROW
    for (int j = begin; j < end; ++j) {
      const V value = x[j];
      RDSMC_UNROLL
      for (int i = 0; i < kRowsAtOnce; ++i) sums[i] += value * panel[j * kPanel + i];
    }
    RDSMC_UNROLL
    for (int i = 0; i < kRowsAtOnce; ++i) {
      if (top + i < dim) use(top + i, sums[i]);
    }
  }
  Team::barrier();
}

template <class V>
struct Mixture {
  using Real = typename V::Scalar;
  const Reference& reference;
  int dim;
  bool largest_term;  // its density is taken to be that alone, which needs no exponential

  RDSMC_INLINE const Real* mean(int component) const {
    return pointer<Real>(reference.means) + i64{component} * dim;
  }
  RDSMC_INLINE const Real* factor(u64 address, int component, bool transposed) const {
    if (!reference.dense) return pointer<Real>(address) + i64{component} * dim;
    const i64 rows = (dim + kPanel - 1) / kPanel * kPanel;
    return pointer<Real>(address) + (2 * component + transposed) * rows * dim;
  }

  // Stretches x along a component's axes, or undoes that, in the lanes that are `mine`.
  template <class R>
  RDSMC_INLINE void stretch(int component, bool undo, const MaskOf<V>& mine, R x) const {
    const Real* gains =
        pointer<Real>(reference.stretches) + (2 * component + undo) * reference.rank;
    RDSMC_ROLLED
    for (i64 first = 0; first < reference.rank; first += kAxesAtOnce) {
      const Real* axes = pointer<Real>(reference.axes) + (component * reference.rank + first) * dim;
      V along[kAxesAtOnce];
      RDSMC_UNROLL
      for (V& sum : along) sum = V(0);
      RDSMC_FOR_ROW(i, dim) {
        const V value = x[i];
        RDSMC_UNROLL
        for (int k = 0; k < kAxesAtOnce; ++k) along[k] += value * axes[k * dim + i];
      }
      RDSMC_UNROLL
      for (int k = 0; k < kAxesAtOnce; ++k)
        along[k] = select(mine, Team::sum(along[k]) * gains[first + k], V(0));
      RDSMC_FOR_ROW(i, dim) {
        V value = x[i];
        RDSMC_UNROLL
        for (int k = 0; k < kAxesAtOnce; ++k) value += along[k] * axes[k * dim + i];
        x[i] = value;
      }
    }
  }

  // out = colour[label] x, or with its transpose. The lanes' labels lie in [lowest, highest].
  // It may overwrite x.
  template <bool Transposed, class R>
  RDSMC_INLINE void colour(const V& label, int lowest, int highest, R x, R out) const {
    for (int component = lowest; component <= highest; ++component) {
      const MaskOf<V> mine = label == component;
      if (!any(mine)) continue;
      const Real* centre = mean(component);
      if (!Transposed) stretch(component, false, mine, x);
      multiply<V, Transposed>(reference, factor(reference.colour, component, Transposed), dim, x,
                              [&](int i, const V& y) RDSMC_LAMBDA {
                                const V moved = Transposed ? y : y + centre[i];
                                out[i] = component == lowest ? moved : select(mine, moved, out[i]);
                              });
      if (Transposed) stretch(component, false, mine, out);
    }
  }

  // The same for one component whose factor is diagonal, with fewer passes over the row.
  template <class R>
  RDSMC_INLINE void colour_in_place(int component, R x) const {
    const Real *centre = mean(component), *scale = factor(reference.colour, component, false);
    stretch(component, false, V(0) == V(0), x);
    RDSMC_FOR_ROW(i, dim) x[i] = x[i] * scale[i] + centre[i];
  }

  // One component's log density at squared whitened distance `square`. Its gradient in whitened
  // coordinates is minus `pull` times the point.
  RDSMC_INLINE V radial(int component, const V& square, V& pull) const {
    const Real* log_weights = pointer<Real>(reference.log_weights) + component * reference.radii;
    const Real* precisions = pointer<Real>(reference.precisions);
    const auto term = [&](i64 j) RDSMC_LAMBDA {
      return square * (precisions[j] * Real(-0.5)) + log_weights[j];
    };
    V top = term(0), total(0);
    pull = V(precisions[0]);
    for (i64 j = 1; j < reference.radii; ++j) {
      pull = select(term(j) > top, V(precisions[j]), pull);
      top = greater(term(j), top);
    }
    if (reference.radii == 1 || largest_term) return top;
    pull = V(0);
    for (i64 j = 0; j < reference.radii; ++j) {
      const V share = exp(term(j) - top);
      total += share;
      pull += share * precisions[j];
    }
    pull /= total;
    return top + log_positive(total);
  }

  // Returns log r(point) and subtracts its gradient from `gradient`. The last three are scratch.
  template <class R>
  RDSMC_INLINE V divide(R point, R gradient, R offset, R white, R slope) const {
    V top(-FormatOf<V>::kLargest), total(0);
    RDSMC_FOR_ROW(i, dim) slope[i] = V(0);
    for (int component = 0; component < reference.components; ++component) {
      const Real* centre = mean(component);
      V square(0), pull;
      RDSMC_FOR_ROW(i, dim) offset[i] = point[i] - centre[i];
      multiply<V, false>(reference, factor(reference.whiten, component, false), dim, offset,
                         [&](int i, const V& y) RDSMC_LAMBDA { white[i] = y; });
      stretch(component, true, square == 0, white);
      RDSMC_FOR_ROW(i, dim) square += white[i] * white[i];
      const V term = radial(component, Team::sum(square), pull), gap = term - top;
      // A share below rounding error is exactly zero, so skipping it changes no lane's bits.
      const MaskOf<V> leads = gap > 0;
      const MaskOf<V> counts = largest_term ? leads : gap > (kSingle<V> ? -18 : -38);
      if (!any(counts)) continue;
      const V ratio = largest_term ? V(0) : exp(-abs(gap));
      const V keep = select(leads, ratio, V(1)), share = select(leads, V(1), ratio);
      top = select(leads, term, top);
      total = select(counts, total * keep + share, total);
      pull *= share;
      stretch(component, true, counts, white);
      multiply<V, true>(reference, factor(reference.whiten, component, true), dim, white,
                        [&](int i, const V& y) RDSMC_LAMBDA {
                          slope[i] = select(counts, slope[i] * keep + y * pull, slope[i]);
                        });
    }
    if (largest_term) {
      RDSMC_FOR_ROW(i, dim) gradient[i] += slope[i];
      return select(total > 0, top, -infinity<V>());
    }
    const V inverse = V(1) / total;
    RDSMC_FOR_ROW(i, dim) gradient[i] += slope[i] * inverse;
    return top + log(total);
  }
};

}  // namespace
}  // namespace rdsmc
