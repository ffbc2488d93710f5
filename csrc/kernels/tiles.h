// The CPU's versions of the routines in linalg.h, for large matrices of which each lane has its
// own.
//
// Such a matrix is a register wide in every entry, so a few dozen rows overflow the L1 cache. Each
// routine therefore keeps a square tile of sums in registers, which uses every entry that it loads
// several times.
#pragma once

#include "elementary.h"

namespace rdsmc {
namespace {

template <class V>
struct Tile {
  // AVX-512 has 32 registers, and the other instruction sets are taken to have 16.
  static constexpr int kRegisters = sizeof(typename V::Register) == 64 ? 32 : 16;
  static constexpr int kRoom = kRegisters / RDSMC_INTERLEAVE;
  static constexpr int kSide = kRoom >= 32 ? 4 : kRoom >= 16 ? 3 : 2;

  int top, rows, first, columns;
  V sums[kSide][kSide];

  // The sums over k < count of left(top + i, k) right(k, first + j). A tile that overhangs the
  // matrix repeats its last row or column.
  template <class Left, class Right>
  RDSMC_INLINE Tile(int top, int rows, int first, int columns, int count, Left left, Right right)
      : top(top), rows(rows), first(first), columns(columns) {
    V held[kSide][kSide];  // in registers, since no index into it is left to run time
    unrolled([&](int i, int j) RDSMC_LAMBDA { held[i][j] = V(0); });
    for (Index k = 0; k < count; ++k) {
      unrolled([&](int i, int j) RDSMC_LAMBDA {
        held[i][j] += left(within(top + i, rows), k) * right(k, within(first + j, columns));
      });
    }
    unrolled([&](int i, int j) RDSMC_LAMBDA { sums[i][j] = held[i][j]; });
  }

  // Visits the entries that lie within the matrix, row by row, as (row, column, sum).
  template <class Visit>
  RDSMC_INLINE void each(Visit visit) const {
    for (int row = top; row < top + kSide && row < rows; ++row) {
      for (int column = first; column < first + kSide && column < columns; ++column)
        visit(row, column, sums[row - top][column - first]);
    }
  }

  static RDSMC_INLINE Index within(int index, int end) { return index < end ? index : end - 1; }

  template <class Visit>
  static RDSMC_INLINE void unrolled(Visit visit) {
    RDSMC_UNROLL
    for (int i = 0; i < kSide; ++i) {
      RDSMC_UNROLL
      for (int j = 0; j < kSide; ++j) visit(i, j);
    }
  }
};

// Columns of a right-hand matrix that stay in the L2 cache, while the left one streams past.
template <class V>
RDSMC_INLINE int cached_columns(int rows) {
  constexpr int kSide = Tile<V>::kSide, kValues = (1 << 18) / sizeof(V);
  return (kValues / rows / kSide + 1) * kSide;
}

template <class V, class Left, class Right, class Out>
RDSMC_OUTLINE void multiply_in_tiles(int rows, int inner, int columns, Left left, Right right,
                                     Out out) {
  constexpr int kSide = Tile<V>::kSide;
  const auto a = [&](Index i, Index k) RDSMC_LAMBDA -> V { return left[i * inner + k]; };
  const auto b = [&](Index k, Index j) RDSMC_LAMBDA -> V { return right[k * columns + j]; };
  for (int begin = 0, width = cached_columns<V>(inner); begin < columns; begin += width) {
    for (int top = 0; top < rows; top += kSide) {
      for (int first = begin; first < begin + width && first < columns; first += kSide) {
        const Tile<V> tile(top, rows, first, columns, inner, a, b);
        tile.each([&](int row, int column, const V& sum)
                      RDSMC_LAMBDA { out[row * columns + column] = sum; });
      }
    }
  }
}

template <class V, class Lower, class Right, class Out>
RDSMC_OUTLINE void solve_lower_in_tiles(int size, int columns, Lower lower, Right right,
                                        Out solution) {
  constexpr int kSide = Tile<V>::kSide;
  const auto a = [&](Index i, Index k) RDSMC_LAMBDA -> V { return lower[i * size + k]; };
  const auto b = [&](Index k, Index j) RDSMC_LAMBDA -> V { return solution[k * columns + j]; };
  for (int begin = 0, width = cached_columns<V>(size); begin < columns; begin += width) {
    for (int top = 0; top < size; top += kSide) {
      V inverses[kSide];
      for (int i = 0; i < kSide && top + i < size; ++i) inverses[i] = V(1) / a(top + i, top + i);
      for (int first = begin; first < begin + width && first < columns; first += kSide) {
        const Tile<V> tile(top, size, first, columns, top, a, b);
        tile.each([&](int row, int column, const V& sum) RDSMC_LAMBDA {
          V rest = right[row * columns + column] - sum;
          for (int k = top; k < row; ++k) rest -= a(row, k) * b(k, column);
          solution[row * columns + column] = rest * inverses[row - top];
        });
      }
    }
  }
}

// Row by row, so that the tile's own rows stay in the L1 cache.
template <class V, class In, class Out>
RDSMC_OUTLINE void cholesky_in_tiles(int size, In matrix, Out factor) {
  constexpr int kSide = Tile<V>::kSide;
  const auto a = [&](Index i, Index k) RDSMC_LAMBDA -> V { return factor[i * size + k]; };
  const auto b = [&](Index k, Index j) RDSMC_LAMBDA -> V { return factor[j * size + k]; };
  for (int top = 0; top < size; top += kSide) {
    for (int first = 0; first <= top; first += kSide) {
      const Tile<V> tile(top, size, first, size, first, a, b);
      tile.each([&](int row, int column, const V& sum) RDSMC_LAMBDA {
        if (column > row) return;
        V rest = matrix[row * size + column] - sum;
        for (int k = first; k < column; ++k) rest -= a(row, k) * a(column, k);
        factor[row * size + column] = row == column
                                          ? select(rest > 0, sqrt(rest), not_a_number<V>())
                                          : rest / a(column, column);
      });
    }
    for (int row = top; row < top + kSide && row < size; ++row) {
      for (int column = row + 1; column < size; ++column) factor[row * size + column] = V(0);
    }
  }
}

}  // namespace
}  // namespace rdsmc
