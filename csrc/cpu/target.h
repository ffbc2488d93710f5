// The CPU entry points of a compiled target. Generated source defines `Target` and `V` first.
#pragma once

#include "../kernels/ais.h"
#include "linked.h"

namespace rdsmc {
namespace {

RDSMC_INLINE V evaluate_at(void* point, void* gradient, void* scratch, const void* data,
                           const i32* indices) {
  const auto row = [](void* lanes) { return Row<V, 1>{static_cast<V*>(lanes)}; };
  return Target::evaluate(row(point), row(gradient), row(scratch), static_cast<const Real*>(data),
                          indices, true);
}

void evaluate_pack(const Job* job, i64 pack, void* memory, const int*) {
  evaluate_fused<Linked<V, Target::kDim>>(*job, pack * V::kWidth,
                                          Row<V, 1>{static_cast<V*>(memory)});
}

}  // namespace

extern "C" RDSMC_OUTLINE void rdsmc_value_and_gradient(void* value, void* point, void* gradient,
                                                       void* scratch, const void* data,
                                                       const i32* indices) {
  *static_cast<V*>(value) = evaluate_at(point, gradient, scratch, data, indices);
}

// The optimiser drops all that only the value needs.
extern "C" void rdsmc_gradient(void* value, void* point, void* gradient, void* scratch,
                               const void* data, const i32* indices) {
  if constexpr (Target::kValueIsCostly) {
    evaluate_at(point, gradient, scratch, data, indices);
  } else {
    rdsmc_value_and_gradient(value, point, gradient, scratch, data, indices);
  }
}

extern "C" __attribute__((visibility("default"))) const Exports rdsmc_exports = {
    sizeof(Job), V::kWidth, sizeof(V) * (chain_size(Target::kDim) + Target::kScratch),
    rdsmc_ais_pack, evaluate_pack};

}  // namespace rdsmc
