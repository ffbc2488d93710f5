// The CPU's AIS kernel. Generated source defines `V` and RDSMC_CHAIN_DIM first.
#pragma once

#include "../kernels/ais.h"
#include "linked.h"

namespace rdsmc {

extern "C" void rdsmc_ais_pack(const Job* job, i64 pack, void* memory, const int* stop) {
  const Job own = *job;  // a copy cannot alias the rows
  const Row<V, 1> record{pointer<V>(own.records) + pack * record_size(own)};
  ais_fused<Linked<V, RDSMC_CHAIN_DIM>>(
      own, pack * V::kWidth, Row<V, 1>{static_cast<V*>(memory)}, record,
      [stop] { return __atomic_load_n(stop, __ATOMIC_RELAXED) != 0; });
}

}  // namespace rdsmc
