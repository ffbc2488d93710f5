// One machine register, and the few instructions that vector extensions cannot spell.
//
// They are inline assembly because <immintrin.h> takes longer to parse than a small target takes
// to build. Everything here is in an unnamed namespace: the same templates are compiled for
// several instruction sets, and the linker must not merge them.
#pragma once

#include "portable.h"

#if defined(RDSMC_SCALAR_LANES)
#define RDSMC_VECTOR_BYTES 0
#elif defined(__AVX512F__)
#define RDSMC_VECTOR_BYTES 64
#elif defined(__AVX2__)
#define RDSMC_VECTOR_BYTES 32
#else
#define RDSMC_VECTOR_BYTES 16
#endif

namespace rdsmc {
namespace {
namespace native {

#if RDSMC_VECTOR_BYTES == 0

template <class T, int N>
struct Register {
  using Type = T;
};
template <class To, class From>
RDSMC_INLINE To convert(From x) {
  return static_cast<To>(x);
}
template <class T>
RDSMC_INLINE T get(T x, int) {
  return x;
}
template <class T>
RDSMC_INLINE bool any(T mask) {
  return mask != 0;
}
RDSMC_INLINE float root(float x) { return RDSMC_LIBM(sqrtf)(x); }
RDSMC_INLINE double root(double x) { return RDSMC_LIBM(sqrt)(x); }

#else

template <class T, int N>
struct Register {
  typedef T Type __attribute__((vector_size(N * sizeof(T))));
};
using Floats = Register<float, RDSMC_VECTOR_BYTES / 4>::Type;
using Doubles = Register<double, RDSMC_VECTOR_BYTES / 8>::Type;

template <class To, class From>
RDSMC_INLINE To convert(From x) {
  return __builtin_convertvector(x, To);
}
template <class R>
RDSMC_INLINE auto get(const R& x, int lane) {
  return x[lane];
}

template <class R>
RDSMC_INLINE bool any(R mask) {
#if RDSMC_VECTOR_BYTES == 64
  unsigned short bits;
  asm("vptestmd %1, %1, %0" : "=k"(bits) : "v"(mask));
#elif RDSMC_VECTOR_BYTES == 32
  int bits;
  asm("vmovmskps %1, %0" : "=r"(bits) : "x"(mask));
#else
  const auto halves = bit_cast<Register<u64, 2>::Type>(mask);
  const u64 bits = halves[0] | halves[1];
#endif
  return bits != 0;
}

#define RDSMC_UNARY(name, Type, text, kind) \
  RDSMC_INLINE Type name(Type x) {          \
    Type y;                                 \
    asm(text : "=" kind(y) : kind(x));      \
    return y;                               \
  }
#define RDSMC_BINARY(name, Type, instruction)                  \
  RDSMC_INLINE Type name(Type a, Type b) {                     \
    Type y;                                                    \
    asm(instruction " %2, %1, %0" : "=v"(y) : "v"(a), "v"(b)); \
    return y;                                                  \
  }

#if defined(__AVX__)
RDSMC_UNARY(root, Floats, "vsqrtps %1, %0", "v")
RDSMC_UNARY(root, Doubles, "vsqrtpd %1, %0", "v")
RDSMC_BINARY(lesser, Floats, "vminps")
RDSMC_BINARY(lesser, Doubles, "vminpd")
RDSMC_BINARY(greater, Floats, "vmaxps")
RDSMC_BINARY(greater, Doubles, "vmaxpd")
#elif defined(__x86_64__)
RDSMC_UNARY(root, Floats, "sqrtps %1, %0", "x")
RDSMC_UNARY(root, Doubles, "sqrtpd %1, %0", "x")
#elif defined(__aarch64__)
RDSMC_UNARY(root, Floats, "fsqrt %0.4s, %1.4s", "w")
RDSMC_UNARY(root, Doubles, "fsqrt %0.2d, %1.2d", "w")
#else
template <class R>
RDSMC_INLINE R root(R x) {
  for (unsigned lane = 0; lane < sizeof(x) / sizeof(x[0]); ++lane)
    x[lane] = __builtin_sqrt(x[lane]);
  return x;
}
#endif

#if RDSMC_VECTOR_BYTES == 64
RDSMC_UNARY(rough_reciprocal, Floats, "vrcp14ps %1, %0", "v")

// Replaces `y` by the class of `x`. From the lowest, the table's hex digits are for two kinds of
// NaN, zero, one, -inf, +inf, other negatives and other positives. A digit of 0 keeps `y`, and
// 3, 4, 5 and 8 give NaN, -inf, +inf and 0.
RDSMC_INLINE Floats fix_up(Floats y, Floats x, u32 table) {
  asm("vfixupimmps $0, %2, %1, %0" : "+v"(y) : "v"(x), "v"(Register<u32, 16>::Type{} + table));
  return y;
}
RDSMC_INLINE Doubles fix_up(Doubles y, Doubles x, u64 table) {
  asm("vfixupimmpd $0, %2, %1, %0" : "+v"(y) : "v"(x), "v"(Register<u64, 8>::Type{} + table));
  return y;
}
#endif

#endif

// The upper half of each 32-bit word's product with `factor`.
template <class R>
RDSMC_INLINE R upper_product(R x, u32 factor) {
#if RDSMC_VECTOR_BYTES >= 32  // GCC would spell each product as a dozen shifts and sums
  using Pairs = typename Register<u64, sizeof(R) / 8>::Type;
  const auto of_even_words = [&](Pairs pairs) RDSMC_LAMBDA {
    asm("vpmuludq %1, %0, %0" : "+v"(pairs) : "v"(Pairs{} + factor));
    return pairs;
  };
  return (R)(of_even_words((Pairs)x) >> 32 | (of_even_words((Pairs)x >> 32) & ~u64{0} << 32));
#else
  using Wide = typename Register<u64, sizeof(R) / 4>::Type;
  return convert<R>(convert<Wide>(x) * u64{factor} >> 32);
#endif
}

// Both give `b` when either side is NaN, as the x86 instructions do.
template <class R>
RDSMC_INLINE R lesser(R a, R b) {
  return a < b ? a : b;
}
template <class R>
RDSMC_INLINE R greater(R a, R b) {
  return a > b ? a : b;
}

}  // namespace native
}  // namespace
}  // namespace rdsmc
