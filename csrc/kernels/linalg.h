// The matrix routines that generated targets call. Matrices are row-major and contiguous.
#pragma once

#include "elementary.h"
#include "team.h"

namespace rdsmc {
namespace {

// out = A x, for a large constant A. Each panel of its rows holds the first and the end of the
// columns that are not zero, and then all its columns. The panel's sums fill the registers, and a
// block of x stays in the L2 cache while the panels stream past. A warp's threads share a taller
// panel, and read each of its columns together.
template <class V, class In, class Out>
RDSMC_OUTLINE void product(int rows, int columns, const typename V::Scalar* panels, In x, Out out) {
  constexpr int kSums = Team::kSize == 1 ? 6 : 4, kHeight = kSums * Team::kSize;
  constexpr int kBlock = (1 << 17) / sizeof(V);
  const int blocks = (columns + kBlock - 1) / kBlock, width = (columns + blocks - 1) / blocks;
  Team::barrier();
  for (int left = 0; left < columns; left += width) {
    for (int top = Team::rank(); top < rows; top += kHeight) {
      const auto* panel = panels + i64{top / kHeight} * (2 + kHeight * columns);
      const int first = static_cast<int>(panel[0]), last = static_cast<int>(panel[1]);
      const int begin = first > left ? first : left,
                end = last < left + width ? last : left + width;
      if (left > 0 && begin >= end) continue;
      panel += 2 + Team::rank();
      V sums[kSums];
      RDSMC_UNROLL
      for (V& sum : sums) sum = V(0);
      RDSMC_UNROLL_PARTLY
      for (Index j = begin; j < end; ++j) {
        const V value = x[j];
        RDSMC_PREFETCH(panel + j * kHeight + 512);
        RDSMC_UNROLL
        for (int i = 0; i < kSums; ++i) sums[i] += value * panel[j * kHeight + i * Team::kSize];
      }
      RDSMC_UNROLL
      for (int i = 0; i < kSums; ++i) {
        const int row = top + i * Team::kSize;
        if (row < rows) out[row] = left > 0 ? out[row] + sums[i] : sums[i];
      }
    }
  }
  Team::barrier();
}

// out = left right, for (rows, inner) and (inner, columns) matrices.
template <class V, class Left, class Right, class Out>
RDSMC_OUTLINE void multiply(int rows, int inner, int columns, Left left, Right right, Out out) {
  Team::barrier();
  for (int entry = Team::rank(); entry < rows * columns; entry += Team::kSize) {
    const int i = entry / columns, j = entry % columns;
    V sum(0);
    for (int k = 0; k < inner; ++k) sum += left[i * inner + k] * right[k * columns + j];
    out[entry] = sum;
  }
  Team::barrier();
}

// Reads the lower triangle. A matrix that is not positive definite gives NaN from there on.
template <class V, class In, class Out>
RDSMC_OUTLINE void cholesky(int size, In matrix, Out factor) {
  // A warp's threads take the rows of a column, so they build it in the upper triangle.
  const auto at = [&](int i, int j) RDSMC_LAMBDA -> V& {
    return factor[Team::kSize == 1 ? i * size + j : j * size + i];
  };
  const auto rest = [&](int i, int j) RDSMC_LAMBDA {
    V sum = matrix[i * size + j];
    for (int k = 0; k < j; ++k) sum -= at(i, k) * at(j, k);
    return sum;
  };
  Team::barrier();
  for (int j = 0; j < size; ++j) {
    for (int i = j + Team::rank(); i < size; i += Team::kSize) at(i, j) = rest(i, j);
    Team::barrier();
    const V square = at(j, j), pivot = select(square > 0, sqrt(square), not_a_number<V>());
    const V inverse = V(1) / pivot;
    Team::barrier();
    for (int i = j + Team::rank(); i < size; i += Team::kSize)
      at(i, j) = i == j ? pivot : at(i, j) * inverse;
    Team::barrier();
  }
  for (int j = 0; j < size; ++j) {
    for (int i = j + 1 + Team::rank(); i < size; i += Team::kSize) {
      if (Team::kSize > 1) factor[i * size + j] = at(i, j);
      factor[j * size + i] = V(0);
    }
  }
  Team::barrier();
}

// Solves `lower solution = right` for a (size, columns) right-hand side. A warp's threads share the
// columns, or the terms of each sum where the columns are few.
template <class V, class Lower, class Right, class Out>
RDSMC_OUTLINE void solve_lower(int size, int columns, Lower lower, Right right, Out solution) {
  const bool few = 4 * columns < Team::kSize;
  const int first_term = few ? Team::rank() : 0, terms = few ? Team::kSize : 1;
  Team::barrier();
  for (int i = 0; i < size; ++i) {
    const V inverse = V(1) / lower[i * size + i];
    for (int column = Team::rank() - first_term; column < columns; column += Team::kSize / terms) {
      V sum(0);
      for (int k = first_term; k < i; k += terms)
        sum += solution[k * columns + column] * lower[i * size + k];
      if (few) sum = Team::sum(sum);
      if (first_term == 0)
        solution[i * columns + column] = (right[i * columns + column] - sum) * inverse;
    }
    if (few) Team::barrier();
  }
  Team::barrier();
}

// Gauss-Jordan elimination with partial pivoting, where each lane swaps its own rows. `out` is
// (size + 1, 2 size): the inverse ends in its right half, and the last row begins with the sign
// and the log of the determinant.
template <class V, class In, class Out>
RDSMC_OUTLINE void invert(int size, In matrix, Out out) {
  const int width = 2 * size;
  // A warp's threads share the columns. All read an entry that steers them before any changes it.
  const auto agreed = [](V entry) RDSMC_LAMBDA { return Team::barrier(), entry; };
  const auto each_column = [&](int first, auto visit) RDSMC_LAMBDA {
    for (int j = first + Team::rank(); j < width; j += Team::kSize) visit(j);
    Team::barrier();
  };
  Team::barrier();
  for (int i = 0; i <= size; ++i) {
    each_column(0, [&](int j) RDSMC_LAMBDA {
      out[i * width + j] = i < size && j < size ? matrix[i * size + j] : V(j == i + size);
    });
  }
  V sign(1), log_size(0);
  for (int top = 0; top < size; ++top) {
    const Out leader = out + top * width;
    for (int i = top + 1; i < size; ++i) {
      const Out row = out + i * width;
      const MaskOf<V> swap = agreed(abs(row[top]) - abs(leader[top])) > 0;
      if (!any(swap)) continue;
      sign = select(swap, -sign, sign);
      each_column(top, [&](int j) RDSMC_LAMBDA {
        const V upper = leader[j];
        leader[j] = select(swap, row[j], upper);
        row[j] = select(swap, upper, row[j]);
      });
    }
    const V pivot = agreed(leader[top]), inverse = V(1) / pivot;
    sign = select(pivot == 0, V(0), times_sign(sign, pivot));
    log_size = select(sign == 0, -infinity<V>(), log_size + log(abs(pivot)));
    each_column(top, [&](int j) RDSMC_LAMBDA { leader[j] *= inverse; });
    for (int i = 0; i < size; ++i) {
      if (i == top) continue;
      const V factor = agreed(out[i * width + top]);
      each_column(top, [&](int j) RDSMC_LAMBDA { out[i * width + j] -= factor * leader[j]; });
    }
  }
  if (Team::rank() == 0) out[size * width] = sign, out[size * width + 1] = log_size;
  Team::barrier();
}

}  // namespace
}  // namespace rdsmc
