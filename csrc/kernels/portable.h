// What the host compilers, nvcc and NVRTC must agree on. NVRTC has no standard headers, so no
// file in this folder includes one.
#pragma once

#if defined(__CUDACC__)
#pragma nv_diag_suppress 177  // a target uses only some of the maths
#define RDSMC_SCALAR_LANES
#define RDSMC_HAS_WARPS
#define RDSMC_INLINE __device__ __forceinline__
#define RDSMC_OUTLINE __device__ __noinline__
#define RDSMC_LAMBDA
#define RDSMC_PREFETCH(address)
#define RDSMC_RESTRICT  // NVRTC 12.6 never finishes some kernels that have it
#else
#if defined(__OPTIMIZE__)
#define RDSMC_LAMBDA __attribute__((always_inline))
#else
#define RDSMC_LAMBDA  // forced inlining would make a build for the sanitizers take many minutes
#endif
#define RDSMC_INLINE inline RDSMC_LAMBDA
#define RDSMC_OUTLINE __attribute__((noinline, unused))
#define RDSMC_RESTRICT __restrict
#define RDSMC_PREFETCH(address) __builtin_prefetch(address)
#endif

// A CUDA thread keeps an array in registers only if every loop over it is unrolled.
#if defined(__CUDACC__)
#define RDSMC_UNROLL _Pragma("unroll")
#define RDSMC_UNROLL_PARTLY _Pragma("unroll 4")
#define RDSMC_ROLLED _Pragma("unroll 1")
#else
#define RDSMC_ROLLED
#define RDSMC_UNROLL_PARTLY _Pragma("GCC unroll 4")
#define RDSMC_UNROLL _Pragma("GCC unroll 16")
#endif
#if defined(__CUDACC__) && defined(RDSMC_STATE_IN_REGISTERS)
#define RDSMC_OVER_ROW RDSMC_UNROLL
#else
#define RDSMC_OVER_ROW RDSMC_ROLLED
#endif

// Very long targets call the maths functions instead of inlining them, which bounds build time.
#if defined(RDSMC_COMPACT)
#define RDSMC_MATHS RDSMC_OUTLINE
#else
#define RDSMC_MATHS RDSMC_INLINE
#endif

namespace rdsmc {

using i32 = int;
using u32 = unsigned int;
using i64 = long long;
using u64 = unsigned long long;
// Within one chain's arrays and a target's data. A GPU needs two registers for 64 bits.
#if defined(RDSMC_HAS_WARPS)
using Index = i32;
#else
using Index = i64;
#endif

namespace {

template <class To, class From>
RDSMC_INLINE To bit_cast(const From& from) {
  static_assert(sizeof(To) == sizeof(From), "a bit cast keeps the size");
  To to;
#if defined(__CUDACC__)
  memcpy(&to, &from, sizeof(To));
#else
  __builtin_memcpy(static_cast<void*>(&to), &from, sizeof(To));
#endif
  return to;
}

template <class T>
struct Format;

template <>
struct Format<float> {
  using Signed = i32;
  using Bits = u32;
  static constexpr int kMantissaBits = 23;
  static constexpr int kBias = 127;
  static constexpr float kLargest = 3.402823466e38f;
  static constexpr float kSmallest = 1.175494351e-38f;
  static RDSMC_INLINE float infinity() { return bit_cast<float>(0x7f800000u); }
  static RDSMC_INLINE float nan() { return bit_cast<float>(0x7fc00000u); }
};

template <>
struct Format<double> {
  using Signed = i64;
  using Bits = u64;
  static constexpr int kMantissaBits = 52;
  static constexpr int kBias = 1023;
  static constexpr double kLargest = 1.7976931348623157e308;
  static constexpr double kSmallest = 2.2250738585072014e-308;
  static RDSMC_INLINE double infinity() { return bit_cast<double>(0x7ff0000000000000ull); }
  static RDSMC_INLINE double nan() { return bit_cast<double>(0x7ff8000000000000ull); }
};

// The platform's own scalar functions, for the few places that are not worth vectorising.
#if defined(__CUDACC__)
#define RDSMC_LIBM(name) ::name
#else
#define RDSMC_LIBM(name) __builtin_##name
#endif

}  // namespace
}  // namespace rdsmc
