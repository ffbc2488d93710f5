// Random numbers: a xoshiro128++ generator for each chain, seeded by Philox4x32-10.
//
// A chain's numbers depend on (seed, stream, particle, chain) alone, so threads, chunks, ranks
// and devices cannot change them.
#pragma once

#include "team.h"
#include "trigonometry.h"

namespace rdsmc {
namespace {

template <class Words>
RDSMC_INLINE void philox(Words (&counter)[4], u64 key) {
  u32 low = static_cast<u32>(key), high = static_cast<u32>(key >> 32);
  const auto upper = [](const Words& x, u32 factor) RDSMC_LAMBDA {
    Words y;
    RDSMC_EACH_PART(y.part[k] = native::upper_product(x.part[k], factor))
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

  // Box-Muller, in three stages for each pair. A CPU overlaps short loops better than one long one.
  template <class R>
  RDSMC_INLINE void fill_with_normals(int count, R out) {
    if constexpr (Team::kSize > 1) return share_normals(count, out);
    const auto all_stages = [&](V& first, V& second) RDSMC_LAMBDA {
      draw_pair(first, second);
      square_radius(first);
      turn(first, second);
    };
    if constexpr (RDSMC_VECTOR_BYTES == 0) {
      RDSMC_OVER_ROW
      for (int i = 1; i < count; i += 2) all_stages(out[i - 1], out[i]);
    } else {
      Random own = *this;  // which cannot alias the row, and so stays in registers
      for (int i = 1; i < count; i += 2) own.draw_pair(out[i - 1], out[i]);
      for (int i = 1; i < count; i += 2) square_radius(out[i - 1]);
      for (int i = 1; i < count; i += 2) turn(out[i - 1], out[i]);
      *this = own;
    }
    if (count % 2) {
      V unused;
      all_stages(out[count - 1], unused);
    }
  }

 private:
  // Each thread of a team steps through every word, and turns only its own into a normal.
  template <class R>
  RDSMC_INLINE void share_normals(int count, R out) {
    RDSMC_ROLLED
    for (int begin = 0; begin < count; begin += Team::kSize) {
      const int mine = begin + Team::rank();
      Words bits(0), turning(0);
      const int end = begin + Team::kSize < count ? begin + Team::kSize : count;
      RDSMC_UNROLL_PARTLY
      for (int i = begin; i < end; i += 2) {
        const Words first = word(), second = word();
        if (i == (mine & ~1)) bits = first, turning = second;
      }
      V first, second;
      to_polar(bits, turning, first, second);
      square_radius(first);
      turn(first, second);
      if (mine < count) out[mine] = mine % 2 ? second : first;
    }
  }

  RDSMC_INLINE void draw_pair(V& radius, V& angle) {
    const Words bits = word();
    to_polar(bits, word(), radius, angle);
  }
  // The angle covers a half turn, by doubling one that needs no range reduction. The bit that the
  // radius leaves over picks the half, and travels as the radius's sign.
  static RDSMC_INLINE void to_polar(const Words& bits, const Words& turning, V& radius, V& angle) {
    const BitsOf<V> sign = convert<BitsOf<V>>(bits) << (8 * sizeof(typename V::Scalar) - 1);
    radius = reinterpret<V>(reinterpret<BitsOf<V>>(unit(bits)) | sign);
    angle = as_signed(turning) * (kPi / 4 / 2147483648.0);
  }
  static RDSMC_INLINE void square_radius(V& radius) {
    radius = times_sign(log_positive(abs(radius)) * -2, radius);
  }
  static RDSMC_INLINE void turn(V& first, V& second) {
    const V radius = sqrt(abs(first)), sine = sin_near_zero(second), twice = sine + sine;
    const V cosine = times_sign(V(1) - twice * sine, first);
    first = twice * cos_near_zero(second) * radius;
    second = cosine * radius;
  }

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
