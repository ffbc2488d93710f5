// The CPU's fused kernels, around a target that is compiled apart.
#pragma once

#include "../kernels/ais.h"
#include "entry.h"

namespace rdsmc {
namespace {

// `Dim` is 0 where the chains serve any dimension.
template <class V, int Dim>
struct LinkedTarget {
  static constexpr int kDim = Dim;
  using R = Row<V, 1>;
  CompiledTarget compiled;

  RDSMC_INLINE V evaluate(R point, R gradient, R scratch, const void* data, const i32* indices,
                          bool needs_value) const {
    V value(0);
    const TargetFunction function = needs_value ? compiled.value_and_gradient : compiled.gradient;
    if (!needs_value && compiled.gradient_data) {
      data = compiled.gradient_data;
      indices = compiled.gradient_indices;
    }
    function(&value, point.base, gradient.base, scratch.base, data, indices);
    return value;
  }
};

template <class V, int Dim>
void ais_pack(const CompiledTarget* target, const Job* job, i64 pack, void* memory,
              const int* stop) {
  const Job own = *job;  // a copy cannot alias the rows
  const Row<V, 1> record{pointer<V>(own.records) + pack * record_size(own)};
  ais_fused(LinkedTarget<V, Dim>{*target}, own, pack * V::kWidth,
            Row<V, 1>{static_cast<V*>(memory)}, record,
            [stop] { return __atomic_load_n(stop, __ATOMIC_RELAXED) != 0; });
}

template <class V>
void evaluate_pack(const CompiledTarget* target, const Job* job, i64 pack, void* memory,
                   const int*) {
  evaluate_fused(LinkedTarget<V, 0>{*target}, *job, pack * V::kWidth,
                 Row<V, 1>{static_cast<V*>(memory)});
}

template <class Real, int Dim>
constexpr Chains kChains = {Lanes<Real>::kWidth, ais_pack<Lanes<Real>, Dim>,
                            evaluate_pack<Lanes<Real>>};

}  // namespace
}  // namespace rdsmc
