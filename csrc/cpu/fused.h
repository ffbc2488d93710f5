// The CPU entry points of a compiled target. Generated source defines `Target` and `V` first.
#pragma once

#include "../kernels/anneal.h"
#include "entry.h"

namespace rdsmc {
namespace {

void anneal_pack(const Job* job, i64 pack, void* memory, const int* stop) {
  const Job own = *job;  // a copy cannot alias the rows
  const Row<V, 1> record{pointer<V>(own.records) + pack * record_size(own)};
  anneal_fused<Target>(own, pack * V::kWidth, Row<V, 1>{static_cast<V*>(memory)}, record,
                       [stop] { return __atomic_load_n(stop, __ATOMIC_RELAXED) != 0; });
}

void evaluate_pack(const Job* job, i64 pack, void* memory, const int*) {
  evaluate_fused<Target>(*job, pack * V::kWidth, Row<V, 1>{static_cast<V*>(memory)});
}

}  // namespace

extern "C" __attribute__((visibility("default"))) const Exports rdsmc_exports = {
    sizeof(Job), V::kWidth, sizeof(V) * (chain_size(Target::kDim) + Target::kScratch), anneal_pack,
    evaluate_pack};

}  // namespace rdsmc
