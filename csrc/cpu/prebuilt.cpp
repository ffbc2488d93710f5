// Compiled once for each instruction set, with RDSMC_TABLE naming the result. It includes no
// standard header, whose inline functions the linker could share with code for a lesser CPU.
#include "prebuilt.h"

#include "chains.h"

namespace rdsmc {
namespace {

// The packs share the work rows of the first, which therefore stay in the cache.
template <class V>
void advance(const Job* job, i64 begin, i64 end) {
  const Job own = *job;
  const auto memory = [&](i64 pack) {
    return Row<V, 1>{pointer<V>(own.workspace) + pack * chain_size(own.dim)};
  };
  for (i64 pack = begin; pack < end; ++pack) {
    ais_stepwise(own, pack * V::kWidth, memory(pack), memory(begin),
                 Row<V, 1>{pointer<V>(own.records) + pack * record_size(own)});
  }
}

using Doubles = Lanes<double>;

// Pads with minus infinity past the end.
RDSMC_INLINE Doubles load(const double* values, i64 left) {
  if (left < Doubles::kWidth) {
    return by_lane<Doubles>(
        [&](int lane) { return lane < left ? values[lane] : -Format<double>::infinity(); });
  }
  Doubles pack;
  __builtin_memcpy(pack.part, values, sizeof(pack));
  return pack;
}

// NaN if any value is.
double largest(const double* values, i64 count) {
  Doubles top = -infinity<Doubles>();
  for (i64 i = 0; i < count; i += Doubles::kWidth) top = maximum(top, load(values + i, count - i));
  Doubles overall = top;
  for (int lane = 0; lane < Doubles::kWidth; ++lane)
    overall = maximum(overall, Doubles(top.get(lane)));
  return overall.get(0);
}

i64 running_sums(const double* log_weights, i64 count, double top, double unit, i64* sums) {
  i64 total = 0;
  for (i64 i = 0; i < count; i += Doubles::kWidth) {
    const auto weights =
        convert<Doubles::With<i64>>(exp(load(log_weights + i, count - i) - top) * unit);
    const int lanes = count - i < Doubles::kWidth ? static_cast<int>(count - i) : Doubles::kWidth;
    i64 each[Doubles::kWidth];
    __builtin_memcpy(each, weights.part, sizeof(each));
    for (int lane = 0; lane < lanes; ++lane) sums[i + lane] = total += each[lane];
  }
  return total;
}

}  // namespace

const Prebuilt RDSMC_TABLE = {RDSMC_TABLE_NAME,
                              {kChains<float, 0>, kChains<double, 0>},
                              {advance<Lanes<float>>, advance<Doubles>},
                              largest,
                              running_sums};

}  // namespace rdsmc
