// The CPU entry point of a float64 target that is compiled in float32, for the forces in the
// middle of a trajectory. Generated source defines `Target` and `V` first.
//
// A move is exact with any force that depends on the position alone, and the Metropolis test still
// takes float64 values. One register of floats holds a pack's two registers of doubles.
#pragma once

#include "entry.h"

namespace rdsmc {
namespace {

static_assert(RDSMC_INTERLEAVE == 1 && kChainParts == 2);
using Doubles = double __attribute__((vector_size(2 * sizeof(V)), aligned(sizeof(V)), may_alias));

void rounded_gradient(void*, void* point, void* gradient, void* scratch, const void* data,
                      const i32* indices) {
  const Row<V, 1> own_point{static_cast<V*>(scratch)};
  const auto own_gradient = own_point + Target::kDim;
  for (int i = 0; i < Target::kDim; ++i) {
    own_point[i].part[0] = __builtin_convertvector(static_cast<Doubles*>(point)[i], V::Register);
  }
  Target::evaluate(own_point, own_gradient, own_gradient + Target::kDim,
                   static_cast<const Real*>(data), indices, false);
  for (int i = 0; i < Target::kDim; ++i) {
    static_cast<Doubles*>(gradient)[i] = __builtin_convertvector(own_gradient[i].part[0], Doubles);
  }
}

}  // namespace

// It gives no values.
extern "C" __attribute__((visibility("default"))) const CompiledTarget rdsmc_target = {
    V::kWidth, sizeof(V) * (2 * chain_size(Target::kDim) + 2 * Target::kDim + Target::kScratch),
    rounded_gradient, rounded_gradient};

}  // namespace rdsmc
