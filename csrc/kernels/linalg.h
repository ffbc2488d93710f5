// The matrix routines that generated targets call. Matrices are row-major and contiguous.
#pragma once

#include "elementary.h"
#include "team.h"

namespace rdsmc {
namespace {

// out = A x, for a large constant A. Each panel of its rows holds the first and the end of the
// columns that are not zero, and then all its columns. The panel's sums fill the registers, and a
// block of x stays in the L2 cache while the panels stream past.
template <class V, class In, class Out>
RDSMC_OUTLINE void product(int rows, int columns, const typename V::Scalar* panels, In x, Out out) {
  constexpr int kPanel = 6, kBlock = (1 << 17) / sizeof(V);
  const int blocks = (columns + kBlock - 1) / kBlock, width = (columns + blocks - 1) / blocks;
  Team::barrier();
  for (int left = 0; left < columns; left += width) {
    for (int top = Team::rank() * kPanel; top < rows; top += Team::kSize * kPanel) {
      const auto* panel = panels + i64{top / kPanel} * (2 + kPanel * columns);
      const int first = static_cast<int>(panel[0]), last = static_cast<int>(panel[1]);
      const int begin = first > left ? first : left,
                end = last < left + width ? last : left + width;
      if (left > 0 && begin >= end) continue;
      V sums[kPanel];
      RDSMC_UNROLL
      for (V& sum : sums) sum = V(0);
      RDSMC_UNROLL_PARTLY
      for (Index j = begin; j < end; ++j) {
        const V value = x[j];
        RDSMC_PREFETCH(panel + j * kPanel + 512);
        RDSMC_UNROLL
        for (int i = 0; i < kPanel; ++i) sums[i] += value * panel[2 + j * kPanel + i];
      }
      RDSMC_UNROLL
      for (int i = 0; i < kPanel; ++i) {
        if (top + i < rows) out[top + i] = left > 0 ? out[top + i] + sums[i] : sums[i];
      }
    }
  }
  Team::barrier();
}

// Reads the lower triangle. A matrix that is not positive definite gives NaN from there on.
template <class V, class In, class Out>
RDSMC_OUTLINE void cholesky(int size, In matrix, Out factor) {
  for (int j = 0; j < size; ++j) {
    V inverse(0);
    for (int i = 0; i < j; ++i) factor[i * size + j] = V(0);
    for (int i = j; i < size; ++i) {
      V rest = matrix[i * size + j];
      for (int k = 0; k < j; ++k) rest -= factor[i * size + k] * factor[j * size + k];
      if (i == j) {
        const V pivot = select(rest > 0, sqrt(rest), not_a_number<V>());
        factor[i * size + j] = pivot;
        inverse = V(1) / pivot;
      } else {
        factor[i * size + j] = rest * inverse;
      }
    }
  }
}

// Solves `lower solution = right` for a (size, columns) right-hand side.
template <class V, class Lower, class Right, class Out>
RDSMC_OUTLINE void solve_lower(int size, int columns, Lower lower, Right right, Out solution) {
  for (int i = 0; i < size; ++i) {
    const V inverse = V(1) / lower[i * size + i];
    for (int column = 0; column < columns; ++column) {
      V rest = right[i * columns + column];
      for (int k = 0; k < i; ++k) rest -= solution[k * columns + column] * lower[i * size + k];
      solution[i * columns + column] = rest * inverse;
    }
  }
}

// Gauss-Jordan elimination with partial pivoting, where each lane swaps its own rows. `out` is
// (size + 1, 2 size): the inverse ends in its right half, and the last row begins with the sign
// and the log of the determinant.
template <class V, class In, class Out>
RDSMC_OUTLINE void invert(int size, In matrix, Out out) {
  const int width = 2 * size;
  for (int i = 0; i <= size; ++i) {
    for (int j = 0; j < width; ++j) {
      out[i * width + j] = i < size && j < size ? matrix[i * size + j] : V(j == i + size);
    }
  }
  V sign(1), log_size(0);
  for (int top = 0; top < size; ++top) {
    const Out leader = out + top * width;
    for (int i = top + 1; i < size; ++i) {
      const Out row = out + i * width;
      const MaskOf<V> swap = abs(row[top]) > abs(leader[top]);
      if (!any(swap)) continue;
      sign = select(swap, -sign, sign);
      for (int j = top; j < width; ++j) {
        const V upper = leader[j];
        leader[j] = select(swap, row[j], upper);
        row[j] = select(swap, upper, row[j]);
      }
    }
    const V pivot = leader[top], inverse = V(1) / pivot;
    sign = select(pivot == 0, V(0), times_sign(sign, pivot));
    log_size = select(sign == 0, -infinity<V>(), log_size + log(abs(pivot)));
    for (int j = top; j < width; ++j) leader[j] *= inverse;
    for (int i = 0; i < size; ++i) {
      if (i == top) continue;
      const V factor = out[i * width + top];
      for (int j = top; j < width; ++j) out[i * width + j] -= factor * leader[j];
    }
  }
  out[size * width] = sign;
  out[size * width + 1] = log_size;
}

}  // namespace
}  // namespace rdsmc
