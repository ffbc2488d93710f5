// The calls between the two halves of a compiled CPU target: target.h, and ais_entry.h.
//
// The chains take several times longer to build than most targets do, and depend on little of the
// target. So they are built apart, at the same time, and serve the next target too.
#pragma once

#include "../kernels/lanes.h"
#include "entry.h"

extern "C" {
// The first four are arrays of lanes.
void rdsmc_value_and_gradient(void* value, void* point, void* gradient, void* scratch,
                              const void* data, const rdsmc::i32* indices);
void rdsmc_gradient(void* value, void* point, void* gradient, void* scratch, const void* data,
                    const rdsmc::i32* indices);
void rdsmc_ais_pack(const rdsmc::Job* job, rdsmc::i64 pack, void* memory, const int* stop);
}

namespace rdsmc {
namespace {

// `Dim` is 0 where the chains serve any dimension.
template <class V, int Dim>
struct Linked {
  static constexpr int kDim = Dim;
  using R = Row<V, 1>;

  static RDSMC_INLINE V evaluate(R point, R gradient, R scratch, const void* data,
                                 const i32* indices, bool needs_value) {
    V value(0);
    (needs_value ? rdsmc_value_and_gradient : rdsmc_gradient)(&value, point.base, gradient.base,
                                                              scratch.base, data, indices);
    return value;
  }
};

}  // namespace
}  // namespace rdsmc
