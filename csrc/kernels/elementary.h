// Rounding, exponentials, logarithms and powers over lanes.
//
// Infinities and NaN behave as in torch; subnormal numbers count as zero. The polynomials are
// near minimax, in ascending order. docs/ops.md states the errors that the tests hold them to.
#pragma once

#include "lanes.h"

namespace rdsmc {
namespace {

constexpr double kPi = 3.14159265358979323846;
constexpr double kLog2 = 0.69314718055994530942;

template <class V>
RDSMC_INLINE V infinity() {
  return V(FormatOf<V>::infinity());
}
template <class V>
RDSMC_INLINE V not_a_number() {
  return V(FormatOf<V>::nan());
}

template <class V, class... Rest>
RDSMC_INLINE V polynomial(const V& x, double first, Rest... rest) {
  if constexpr (sizeof...(rest) == 0) {
    return V(first);
  } else {
    return polynomial(x, rest...) * x + V(first);
  }
}

template <class V>
RDSMC_INLINE V abs(const V& x) {
  return reinterpret<V>(reinterpret<BitsOf<V>>(x) << 1 >> 1);
}

// x with its sign flipped wherever `sign` is negative.
template <class V>
RDSMC_INLINE V times_sign(const V& x, const V& sign) {
  using Bits = BitsOf<V>;
  return reinterpret<V>(reinterpret<Bits>(x) ^
                        (reinterpret<Bits>(sign) & reinterpret<Bits>(V(-0.0))));
}

template <class V>
RDSMC_INLINE MaskOf<V> is_finite(const V& x) {
  return abs(x) < infinity<V>();
}

template <class V>
RDSMC_INLINE V indicator(const MaskOf<V>& mask) {
  return select(mask, V(1), V(0));
}

// Unlike `greater` and `lesser`, these two pass on a NaN from either side.
template <class V>
RDSMC_INLINE V maximum(const V& a, const V& b) {
  return select(a != a, a, greater(a, b));
}
template <class V>
RDSMC_INLINE V minimum(const V& a, const V& b) {
  return select(a != a, a, lesser(a, b));
}

template <class V>
RDSMC_INLINE V sqrt(const V& x) {
  V y;
  RDSMC_EACH_PART(y.part[k] = native::root(x.part[k]))
  return y;
}

// Adding this leaves a small number's nearest integer in the low bits of the mantissa.
template <class V>
RDSMC_INLINE V rounding_shift() {
  return V(1.5 * static_cast<double>(1ull << FormatOf<V>::kMantissaBits));
}

// To the nearest integer, ties to even.
template <class V>
RDSMC_INLINE V round(const V& x) {
  const V whole(static_cast<double>(1ull << FormatOf<V>::kMantissaBits));
  return select(abs(x) < whole, times_sign((abs(x) + whole) - whole, x), x);
}

template <class V>
RDSMC_INLINE V floor(const V& x) {
  const V nearest = round(x);
  return select(nearest > x, nearest - 1, nearest);
}

// 2^n, for a whole n in the range of normal exponents.
template <class V>
RDSMC_INLINE V power_of_two(const V& n) {
  const V biased = n + (rounding_shift<V>() + FormatOf<V>::kBias);
  return reinterpret<V>(reinterpret<BitsOf<V>>(biased) << FormatOf<V>::kMantissaBits);
}

template <class V>
RDSMC_INLINE V times_power_of_two(const V& x, const V& n) {
#if RDSMC_VECTOR_BYTES == 64
  V y;
  RDSMC_EACH_PART(y.part[k] = native::times_power_of_two(x.part[k], n.part[k]))
  return y;
#else
  // In two halves, so that overflow and underflow come out right.
  const V half = (n * 0.5 + rounding_shift<V>()) - rounding_shift<V>();
  return x * power_of_two(half) * power_of_two(n - half);
#endif
}

// Splits exp(x) as 2^n (1 + r + r^2 tail).
template <class V>
struct ExpParts {
  V n, r, tail;

  RDSMC_INLINE explicit ExpParts(V x, bool never_positive = false) {
    const double limit = kSingle<V> ? 110 : 760;
    x = greater(V(-limit), never_positive ? x : lesser(V(limit), x));
    n = (x * (1 / kLog2) + rounding_shift<V>()) - rounding_shift<V>();
    if constexpr (kSingle<V>) {
      r = (x - n * 0.693359375) - n * -2.12194440e-4;
      tail = polynomial(r, 0.5, 0.1666657599, 0.04166655336, 0.008363345811, 0.00139263919);
    } else {
      r = (x - n * 6.93147180369123816490e-1) - n * 1.90821492927058770002e-10;
      tail = polynomial(r, 0.5, 0.166666666666666711, 0.0416666666666666698, 0.00833333333332597311,
                        0.00138888888888836326, 0.000198412698753854795, 0.0000248015873259511094,
                        2.75572546857288025e-6, 2.75572731328960409e-7, 2.51055135418470849e-8,
                        2.09148987271755242e-9);
    }
  }

  RDSMC_INLINE V whole() const { return times_power_of_two((tail * r + 1) * r + 1, n); }
};

template <class V>
RDSMC_MATHS V exp(const V& x) {
  return ExpParts<V>(x).whole();
}

// exp(-|x|), the heart of the sigmoid family.
template <class V>
RDSMC_MATHS V decay(const V& x) {
  using Bits = BitsOf<V>;
  const V negative = reinterpret<V>(reinterpret<Bits>(x) | reinterpret<Bits>(V(-0.0)));
  return ExpParts<V>(negative, true).whole();
}

template <class V>
RDSMC_MATHS V expm1(const V& x) {
  const ExpParts<V> parts(x);
  const V small = parts.tail * parts.r * parts.r + parts.r;
  const V scale = times_power_of_two(V(1), parts.n);
  return select(parts.n > 60, times_power_of_two(small + 1, parts.n), small * scale + (scale - 1));
}

// log(1 + f), for f between sqrt(1/2) - 1 and sqrt(2) - 1.
template <class V>
RDSMC_INLINE V log1p_near_zero(const V& f) {
  if constexpr (kSingle<V>) {
    return polynomial(f, -0.4999999765, 0.3333333003, -0.2500078124, 0.2000123446, -0.1662664563,
                      0.1420485595, -0.1312755565, 0.1272267279, -0.07673641502) *
               (f * f) +
           f;
  } else {
    const V s = f / (f + 2), z = s * s;
    const V series = polynomial(z, 0.666666666666666973, 0.399999999998981919, 0.285714286265702036,
                                0.222222110378165877, 0.181828961834830866, 0.153314872358657332,
                                0.146193434535126151);
    return f - s * (f - z * series);
  }
}

// log(x), for an x known to be positive, normal and finite.
template <class V>
RDSMC_INLINE V log_positive(const V& x) {
  using Bits = BitsOf<V>;
  constexpr int kShift = FormatOf<V>::kMantissaBits;
  const Bits lowest = reinterpret<Bits>(V(0.70710678118654752440));
  const Bits moved = reinterpret<Bits>(x) + (reinterpret<Bits>(V(1)) - lowest);
  const V mantissa = reinterpret<V>((moved & Bits((1ull << kShift) - 1)) + lowest);
  const V exponent = reinterpret<V>((moved >> kShift) | reinterpret<Bits>(rounding_shift<V>())) -
                     (rounding_shift<V>() + FormatOf<V>::kBias);
  return exponent * kLog2 + log1p_near_zero(mantissa - 1);
}

template <class V>
RDSMC_MATHS V log(const V& x) {
  const V smallest(FormatOf<V>::kSmallest);
  const V above = select(x < infinity<V>(), log_positive(x), x);
  return select(x < smallest, select(x > -smallest, -infinity<V>(), not_a_number<V>()), above);
}

template <class V>
RDSMC_MATHS V log1p(const V& x) {
  const V sum = x + 1;
  const V lost = (x - (sum - 1)) / sum;
  return log(sum) + select(is_finite(lost), lost, V(0));
}

// log(1 + x) for x in [0, 1], which is all that softplus needs, at half the cost.
template <class V>
RDSMC_MATHS V log1p_unit(const V& x) {
  if constexpr (kSingle<V>) {
    return x * polynomial(x, 1, -0.4999964796, 0.3332132257, -0.2485716329, 0.1915365342,
                          -0.1375379907, 0.07920449684, -0.03006576842, 0.005364818359);
  } else {
    const MaskOf<V> high = x > 0.41421356237309504880;
    const V near = log1p_near_zero(select(high, x * 0.5 - 0.5, x));
    return select(high, near + kLog2, near);
  }
}

template <class V>
RDSMC_MATHS V pow(const V& x, const V& y) {
  const V size = select((y == 0) | (abs(x) == 1), V(1), exp(y * log(abs(x))));
  const MaskOf<V> whole = round(y) == y;
  const MaskOf<V> odd = whole & (round(y * 0.5) != y * 0.5);
  const V result = select(odd, times_sign(size, x), size);
  return select((x < 0) & is_finite(x) & !whole, not_a_number<V>(), result);
}

template <class V>
RDSMC_MATHS V tanh(const V& x) {
  const V t = expm1(abs(x) * -2);
  return times_sign(abs(t / (t + 2)), x);
}

}  // namespace
}  // namespace rdsmc
