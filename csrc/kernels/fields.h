// Moving between lanes and the strided tensors that Python passes.
#pragma once

#include "job.h"
#include "team.h"

namespace rdsmc {
namespace {

template <class T>
RDSMC_INLINE T* pointer(u64 address) {
  return reinterpret_cast<T*>(address);
}

template <class T>
RDSMC_INLINE T& element(const Field& field, i64 row, i64 column) {
  return pointer<T>(field.address)[row * field.row_stride + column * field.column_stride];
}

// The items that one pack of lanes works on. Lanes past the end repeat the last item.
template <class V>
struct Items {
  using Real = typename V::Scalar;
  i64 first, per_row;
  int live;

  RDSMC_INLINE Items(i64 first_item, i64 count, i64 items_per_row)
      : first(first_item),
        per_row(items_per_row),
        live(count - first < V::kWidth ? static_cast<int>(count - first) : V::kWidth) {}

  RDSMC_INLINE i64 row(int lane) const {
    const i64 item = first + (lane < live ? lane : live - 1);
    return per_row == 1 ? item : item / per_row;
  }

  RDSMC_INLINE V read(const Field& field, i64 column) const {
    if (field.address == 0) return V(0);
    if (field.row_stride == 0) return V(element<Real>(field, 0, column));
    return by_lane<V>([&](int lane) { return element<Real>(field, row(lane), column); });
  }

  // A lane at a time, so that each of the field's rows is read in order.
  template <class R>
  RDSMC_INLINE void read_row(const Field& field, int columns, R out) const {
    if (field.address == 0 || field.row_stride == 0) {
      RDSMC_FOR_ROW(i, columns) out[i] = read(field, i);
      return;
    }
    for (int lane = 0; lane < V::kWidth; ++lane) {
      const Real* from = &element<Real>(field, row(lane), 0);
      RDSMC_FOR_ROW(i, columns) out[i].lanes()[lane] = from[i * field.column_stride];
    }
  }

  RDSMC_INLINE void write(const Field& field, i64 column, const V& value) const {
    const auto values = bit_cast<Scalars<V>>(value);
    for (int lane = 0; lane < live; ++lane)
      element<Real>(field, row(lane), column) = values.lane[lane];
  }

  template <class R>
  RDSMC_INLINE void write_row(const Field& field, int columns, R in) const {
    for (int lane = 0; lane < V::kWidth && lane < live; ++lane) {
      Real* to = &element<Real>(field, row(lane), 0);
      RDSMC_FOR_ROW(i, columns) to[i * field.column_stride] = in[i].lanes()[lane];
    }
  }
};

}  // namespace
}  // namespace rdsmc
