// The CPU entry points of a compiled target. Generated source defines `Target` and `V` first.
#pragma once

#include "entry.h"

namespace rdsmc {
namespace {

// A long target is built for one register, which halves its code. It serves a pack's in turn.
constexpr int kTurns = kChainParts / RDSMC_INTERLEAVE;

RDSMC_INLINE void evaluate_at(V* value, void* point, void* gradient, void* scratch,
                              const void* data, const i32* indices) {
  const auto row = [](void* lanes) { return Row<V, 1>{static_cast<V*>(lanes)}; };
  const Real* constants = static_cast<const Real*>(data);
  if constexpr (kTurns == 1) {
    *value = Target::evaluate(row(point), row(gradient), row(scratch), constants, indices, true);
  } else {
    const auto own_point = row(scratch), own_gradient = own_point + Target::kDim;
    _Pragma("GCC unroll 1") for (int turn = 0; turn < kTurns; ++turn) {
      for (int i = 0; i < Target::kDim; ++i) own_point[i] = row(point)[kTurns * i + turn];
      value[turn] = Target::evaluate(own_point, own_gradient, own_gradient + Target::kDim,
                                     constants, indices, true);
      for (int i = 0; i < Target::kDim; ++i) row(gradient)[kTurns * i + turn] = own_gradient[i];
    }
  }
}

RDSMC_OUTLINE void value_and_gradient(void* value, void* point, void* gradient, void* scratch,
                                      const void* data, const i32* indices) {
  evaluate_at(static_cast<V*>(value), point, gradient, scratch, data, indices);
}

// The optimiser drops all that only the value needs.
template <bool ValueIsCostly>
void gradient_alone(void* value, void* point, void* gradient, void* scratch, const void* data,
                    const i32* indices) {
  if constexpr (ValueIsCostly) {
    V unused[kTurns];
    evaluate_at(unused, point, gradient, scratch, data, indices);
  } else {
    value_and_gradient(value, point, gradient, scratch, data, indices);
  }
}

constexpr i64 kOwnValues = Target::kScratch + (kTurns == 1 ? 0 : 2 * Target::kDim);

}  // namespace

extern "C" __attribute__((visibility("default"))) const CompiledTarget rdsmc_target = {
    kTurns * V::kWidth, sizeof(V) * (kTurns * chain_size(Target::kDim) + kOwnValues),
    value_and_gradient, gradient_alone<Target::kValueIsCostly>};

}  // namespace rdsmc
