// The lane type that all the maths is written over: one chain a lane.
//
// On the CPU it is RDSMC_INTERLEAVE SIMD registers, so that every dependent chain of instructions
// has an independent twin to overlap with. On CUDA it is one scalar, or two where a second chain
// is to use each datum that the first one loads.
#pragma once

#include "native.h"

#if !defined(RDSMC_INTERLEAVE) && defined(RDSMC_SCALAR_LANES)
#define RDSMC_INTERLEAVE 1
#elif !defined(RDSMC_INTERLEAVE)
#define RDSMC_INTERLEAVE 2
#endif

// Spelt out, not looped: the optimiser then sees plain registers from its first pass.
#if RDSMC_INTERLEAVE == 1
#define RDSMC_EACH_PART(...) \
  {                          \
    constexpr int k = 0;     \
    __VA_ARGS__;             \
  }
#else
#define RDSMC_EACH_PART(...) \
  {                          \
    constexpr int k = 0;     \
    __VA_ARGS__;             \
  }                          \
  {                          \
    constexpr int k = 1;     \
    __VA_ARGS__;             \
  }
#endif

namespace rdsmc {
namespace {

template <int Bytes>
struct SignedOfSize {
  using Type = i32;
};
template <>
struct SignedOfSize<8> {
  using Type = i64;
};

template <class T, int N>
struct Pack {
  using Scalar = T;
  using Register = typename native::Register<T, N>::Type;
  using Mask = Pack<typename SignedOfSize<sizeof(T)>::Type, N>;
  template <class Other>
  using With = Pack<Other, N>;
  static constexpr int kWidth = N * RDSMC_INTERLEAVE;

  Register part[RDSMC_INTERLEAVE];

  Pack() = default;
  RDSMC_INLINE Pack(T value) { RDSMC_EACH_PART(part[k] = value - Register{}) }
#if !defined(RDSMC_SCALAR_LANES)
  // GCC copies a whole struct in pieces narrower than a register, and the next load then stalls.
  RDSMC_INLINE Pack(const Pack& other) { *this = other; }
  RDSMC_INLINE Pack& operator=(const Pack& other) {
    RDSMC_EACH_PART(part[k] = other.part[k])
    return *this;
  }
#endif

  RDSMC_INLINE T get(int lane) const { return native::get(part[lane / N], lane % N); }
  // For a pack that lives in memory. A vector may alias its elements.
  RDSMC_INLINE T* lanes() { return reinterpret_cast<T*>(part); }

#define RDSMC_OPERATOR(symbol)                                             \
  friend RDSMC_INLINE Pack operator symbol(const Pack& a, const Pack& b) { \
    Pack y;                                                                \
    RDSMC_EACH_PART(y.part[k] = a.part[k] symbol b.part[k])                \
    return y;                                                              \
  }                                                                        \
  RDSMC_INLINE void operator symbol## = (const Pack& b) { *this = *this symbol b; }
  RDSMC_OPERATOR(+)
  RDSMC_OPERATOR(-)
  RDSMC_OPERATOR(*)
  RDSMC_OPERATOR(/)
  RDSMC_OPERATOR(&)
  RDSMC_OPERATOR(|)
  RDSMC_OPERATOR(^)

#define RDSMC_COMPARISON(symbol)                                                       \
  friend RDSMC_INLINE Mask operator symbol(const Pack& a, const Pack& b) {             \
    Mask y;                                                                            \
    RDSMC_EACH_PART(y.part[k] = (typename Mask::Register)(a.part[k] symbol b.part[k])) \
    return y;                                                                          \
  }
  RDSMC_COMPARISON(<)
  RDSMC_COMPARISON(<=)
  RDSMC_COMPARISON(>)
  RDSMC_COMPARISON(>=)
  RDSMC_COMPARISON(==)
  RDSMC_COMPARISON(!=)

#define RDSMC_SHIFT(symbol)                                           \
  friend RDSMC_INLINE Pack operator symbol(const Pack& a, int bits) { \
    Pack y;                                                           \
    RDSMC_EACH_PART(y.part[k] = a.part[k] symbol bits)                \
    return y;                                                         \
  }
  RDSMC_SHIFT(<<)
  RDSMC_SHIFT(>>)

#define RDSMC_PAIRWISE(name)                                        \
  friend RDSMC_INLINE Pack name(const Pack& a, const Pack& b) {     \
    Pack y;                                                         \
    RDSMC_EACH_PART(y.part[k] = native::name(a.part[k], b.part[k])) \
    return y;                                                       \
  }
  RDSMC_PAIRWISE(lesser)
  RDSMC_PAIRWISE(greater)

  friend RDSMC_INLINE Pack operator-(const Pack& a) {
    Pack y;
    RDSMC_EACH_PART(y.part[k] = -a.part[k])
    return y;
  }
  friend RDSMC_INLINE Mask operator!(const Pack& a) { return a == Pack(0); }
};

template <class Real>
using Lanes = Pack<Real, RDSMC_VECTOR_BYTES ? RDSMC_VECTOR_BYTES / sizeof(Real) : 1>;
template <class V>
using MaskOf = typename V::Mask;
template <class V>
using FormatOf = Format<typename V::Scalar>;
template <class V>
using BitsOf = typename V::template With<typename FormatOf<V>::Bits>;
template <class V>
using WordsOf = typename V::template With<u32>;
template <class V>
constexpr bool kSingle = sizeof(typename V::Scalar) == 4;

template <class V>
RDSMC_INLINE V select(const MaskOf<V>& mask, const V& yes, const V& no) {
  V y;
#if RDSMC_VECTOR_BYTES == 16  // SSE2 cannot compare 64-bit integers, and GCC 12 crashes trying
  using Bits = typename MaskOf<V>::Register;
  RDSMC_EACH_PART(y.part[k] = (typename V::Register)((mask.part[k] & (Bits)yes.part[k]) |
                                                     (~mask.part[k] & (Bits)no.part[k])))
#else
  RDSMC_EACH_PART(y.part[k] = mask.part[k] != 0 ? yes.part[k] : no.part[k])
#endif
  return y;
}

template <class M>
RDSMC_INLINE bool any(const M& mask) {
  return native::any(mask.part[0] | mask.part[RDSMC_INTERLEAVE - 1]);
}

template <class To, class From>
RDSMC_INLINE To convert(const From& x) {
  To y;
  RDSMC_EACH_PART(y.part[k] = native::convert<typename To::Register>(x.part[k]))
  return y;
}

template <class To, class From>
RDSMC_INLINE To reinterpret(const From& x) {
  To y;
#if defined(RDSMC_SCALAR_LANES)
  RDSMC_EACH_PART(y.part[k] = bit_cast<typename To::Register>(x.part[k]))
#else
  RDSMC_EACH_PART(y.part[k] = (typename To::Register)x.part[k])
#endif
  return y;
}

template <class V>
struct Scalars {
  typename V::Scalar lane[V::kWidth];
};

// Fills the lanes one by one from `value(lane)`.
template <class V, class Function>
RDSMC_INLINE V by_lane(Function value) {
  Scalars<V> values;
  for (int lane = 0; lane < V::kWidth; ++lane) values.lane[lane] = value(lane);
  return bit_cast<V>(values);
}

// An array of lanes. On CUDA a stride of 32 interleaves the threads of a warp, so that their
// accesses coalesce.
template <class V, int Stride>
struct Row {
  V* base;
  RDSMC_INLINE V& operator[](i64 i) const { return base[i * Stride]; }
  RDSMC_INLINE Row operator+(i64 i) const { return {base + i * Stride}; }
};

}  // namespace
}  // namespace rdsmc
