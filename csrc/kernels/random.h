// Random numbers: a xoshiro128++ generator for each chain, seeded by Philox4x32-10.
//
// A chain's numbers depend on (seed, stream, particle, chain) alone, so threads, chunks, ranks
// and devices cannot change them.
#pragma once

#include "trigonometry.h"

namespace rdsmc {
namespace {

template <class Words>
RDSMC_INLINE void philox(Words (&counter)[4], u64 key) {
  using Wide = typename Words::template With<u64>;
  u32 low = static_cast<u32>(key), high = static_cast<u32>(key >> 32);
  const auto upper = [](const Words& x, u32 factor) RDSMC_LAMBDA {
    Words y;
    RDSMC_EACH_PART(y.part[k] = native::convert<typename Words::Register>(
                        native::convert<typename Wide::Register>(x.part[k]) * u64{factor} >> 32))
    return y;
  };
  for (int round = 0; round < 10; ++round, low += 0x9E3779B9u, high += 0xBB67AE85u) {
    const Words first = counter[0], third = counter[2];
    counter[0] = upper(third, 0xCD9E8D57u) ^ counter[1] ^ low;
    counter[1] = third * 0xCD9E8D57u;
    counter[2] = upper(first, 0xD2511F53u) ^ counter[3] ^ high;
    counter[3] = first * 0xD2511F53u;
  }
}

template <class V>
struct Random {
  using Words = WordsOf<V>;
  Words state[4];

  RDSMC_INLINE void seed(u64 key, u32 stream, const Words& particle_low, const Words& particle_high,
                         const Words& chain) {
    state[0] = chain;
    state[1] = particle_low;
    state[2] = particle_high;
    state[3] = Words(stream);
    philox(state, key);
  }

  RDSMC_INLINE Words word() {
    const Words result = rotate(state[0] + state[3], 7) + state[0];
    const Words shifted = state[1] << 9;
    state[2] ^= state[0];
    state[3] ^= state[1];
    state[1] ^= state[2];
    state[0] ^= state[3];
    state[2] ^= shifted;
    state[3] = rotate(state[3], 11);
    return result;
  }

  // In (0, 1].
  RDSMC_INLINE V uniform() { return unit(word()); }

  // Box-Muller. The angle covers a half turn, by doubling one that needs no range reduction, and
  // the bit that the radius leaves over picks the half.
  RDSMC_INLINE void normals(V& first, V& second) {
    const Words bits = word();
    const V radius = sqrt(log_positive(unit(bits)) * -2);
    const V angle = as_signed(word()) * (kPi / 4 / 2147483648.0);
    const V sine = sin_near_zero(angle), twice = (sine + sine) * radius;
    first = twice * cos_near_zero(angle);
    const BitsOf<V> sign = convert<BitsOf<V>>(bits) << (8 * sizeof(typename V::Scalar) - 1);
    second = reinterpret<V>(reinterpret<BitsOf<V>>(radius - twice * sine) ^ sign);
  }

  // Calls `use(i, normal)` for each i below `count`.
  template <class Function>
  RDSMC_INLINE void each_normal(int count, Function use) {
    RDSMC_OVER_ROW
    for (int i = 0; i < count; i += 2) {
      V first, second;
      normals(first, second);
      use(i, first);
      if (i + 1 < count) use(i + 1, second);
    }
  }

 private:
  static RDSMC_INLINE Words rotate(const Words& x, int bits) {
    return (x << bits) | (x >> (32 - bits));
  }
  static RDSMC_INLINE V as_signed(const Words& x) {
    return convert<V>(reinterpret<typename V::template With<i32>>(x));
  }
  static RDSMC_INLINE V unit(const Words& x) { return as_signed(x >> 1) * 0x1p-31 + 0x1p-32; }
};

}  // namespace
}  // namespace rdsmc
