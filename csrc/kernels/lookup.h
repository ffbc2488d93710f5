// Reads a constant table at an index that differs from lane to lane.
#pragma once

#include "lanes.h"

namespace rdsmc {
namespace {

// An index that is out of range or NaN reads one of the ends, never other memory.
template <class V>
RDSMC_INLINE V lookup(const V& index, const typename V::Scalar* table, int size) {
  const V last(size - 1), inside = select(index > 0, select(index < last, index, last), V(0));
  using Indices = typename V::template With<i32>;
  const auto places = bit_cast<Scalars<Indices>>(convert<Indices>(inside));
  return by_lane<V>([&](int lane) { return table[places.lane[lane]]; });
}

}  // namespace
}  // namespace rdsmc
