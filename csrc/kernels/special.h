// The error function and gamma function families over lanes.
#pragma once

#include "trigonometry.h"

namespace rdsmc {
namespace {

// exp(sign x^2), without the error of rounding x^2.
template <class V>
RDSMC_INLINE V exp_of_square(const V& x, double sign) {
  const V a = lesser(V(64), abs(x));
  const V head = round(a * 64) * (1.0 / 64);
  return exp(head * head * sign) * exp((a - head) * (a + head) * sign);
}

// exp(x^2) erfc(x), for x >= 0.
template <class V>
RDSMC_INLINE V erfcx_positive(const V& x) {
  const V inverse = V(1) / (x + 3);
  const V t = V(1) - inverse * 6;
  if constexpr (kSingle<V>) {
    return inverse * polynomial(t, 1.074006913, -0.8833944518, 0.590227966, -0.3104673578,
                                0.1195323768, -0.02682610052, -0.001232582753, 0.003029083685,
                                -0.0005076097819, -0.0002666347704, 6.773367487e-5, 2.025413202e-5);
  } else {
    return inverse *
           polynomial(t, 1.0740069070883397, -0.883394453169883457, 0.590228357104101722,
                      -0.310467261900583595, 0.119527761287296575, -0.0268272346240416655,
                      -0.00121241662738099915, 0.00303406199594042144, -0.000548309689252167984,
                      -0.000276777813233387169, 0.000107561466753837884, 0.0000303980483596444002,
                      -0.0000174704759775426328, -4.74901980794139428e-6, 2.76514799160164775e-6,
                      9.98802451823428257e-7, -4.07568844268229859e-7, -2.33837359804351841e-7,
                      4.56547003722571487e-8, 5.11709415465163118e-8, -7.15375114549518147e-10,
                      -8.68917229673562995e-9, -1.07950372785107748e-9, 8.10266862400325695e-10,
                      1.81028156836375249e-10);
  }
}

template <class V>
RDSMC_MATHS V erfcx(const V& x) {
  const V tail = erfcx_positive(abs(x));
  return select(x < 0, select(x < -27, infinity<V>(), exp_of_square(x, 1) * 2 - tail), tail);
}

template <class V>
RDSMC_MATHS V erfc(const V& x) {
  const V tail = erfcx_positive(abs(x)) * exp_of_square(x, -1);
  return select(x < 0, V(2) - tail, tail);
}

template <class V>
RDSMC_MATHS V erf(const V& x) {
  const V z = x * x;
  V series;
  if constexpr (kSingle<V>) {
    series = polynomial(z, 1.128379166, -0.3761262667, 0.1128359472, -0.02685421201, 0.005189087423,
                        -0.0008016864287, 7.875875063e-5);
  } else {
    series = polynomial(z, 1.12837916709551257, -0.376126389031835404, 0.112837916709450063,
                        -0.0268661706432377704, 0.00522397760711642273, -0.000854832597538969208,
                        0.000120552949048397079, -0.0000149247369074196603, 1.64474247033173624e-6,
                        -1.62084838018717059e-7, 1.37200645467776856e-8, -7.79589882700214224e-10);
  }
  return select(z <= 1, series * x, times_sign(V(1) - erfcx_positive(abs(x)) * exp(-z), x));
}

template <class V>
RDSMC_MATHS V log_ndtr(const V& x) {
  const V half_tail = erfcx_positive(abs(x) * 0.70710678118654752440) * 0.5;
  const V exponent = x * x * -0.5;
  return select(x < 0, log(half_tail) + exponent, log1p(-half_tail * exp(exponent)));
}

// Stirling's series is accurate from here on; smaller arguments climb there by the recurrence.
template <class V>
constexpr int kStirlingFrom = kSingle<V> ? 4 : 10;

// pi times the distance from x to its nearest integer, for the reflection formulas.
template <class V>
RDSMC_INLINE V reduced_angle(const V& x) {
  return (x - round(x)) * kPi;
}

template <class V>
RDSMC_OUTLINE V reflect_lgamma(const V& x, const V& mirrored) {
  return select(is_finite(x), log(V(kPi) / abs(sin(reduced_angle(x)))) - mirrored, infinity<V>());
}

template <class V>
RDSMC_MATHS V lgamma(const V& x) {
  const MaskOf<V> negative = x < 0;
  const V a = select(negative, V(1) - x, x);
  const MaskOf<V> low = a < kStirlingFrom<V>;
  V product = a;
  RDSMC_UNROLL
  for (int i = 1; i < kStirlingFrom<V>; ++i) product *= a + i;
  const V y = select(low, a + kStirlingFrom<V>, a), inverse = V(1) / y;
  const V series = polynomial(inverse * inverse, 1.0 / 12, -1.0 / 360, 1.0 / 1260, -1.0 / 1680,
                              1.0 / 1188, -691.0 / 360360, 1.0 / 156);
  const V stirling = (y - 0.5) * (log(y) - 1) + (series * inverse + 0.41893853320467274178);
  const V value = select((a == 1) | (a == 2), V(0), select(low, stirling - log(product), stirling));
  return any(negative) ? select(negative, reflect_lgamma(x, value), value) : value;
}

template <class V>
RDSMC_OUTLINE V reflect_digamma(const V& x, const V& mirrored) {
  const V angle = reduced_angle(x);
  return select(angle == 0, not_a_number<V>(), mirrored - cos(angle) / sin(angle) * kPi);
}

template <class V>
RDSMC_MATHS V digamma(const V& x) {
  const MaskOf<V> negative = x < 0;
  const V a = select(negative, V(1) - x, x);
  const MaskOf<V> low = a < kStirlingFrom<V>;
  V product = a, derivative(1);  // their ratio is the sum of 1 / (a + i)
  RDSMC_UNROLL
  for (int i = 1; i < kStirlingFrom<V>; ++i) {
    derivative = derivative * (a + i) + product;
    product *= a + i;
  }
  const V y = select(low, a + kStirlingFrom<V>, a), inverse = V(1) / y, z = inverse * inverse;
  const V series = polynomial(z, 1.0 / 12, -1.0 / 120, 1.0 / 252, -1.0 / 240, 1.0 / 132,
                              -691.0 / 32760, 1.0 / 12);
  const V stirling = log(y) - inverse * 0.5 - series * z;
  const V value = select(low, stirling - derivative / product, stirling);
  return any(negative) ? select(negative, reflect_digamma(x, value), value) : value;
}

template <class V>
RDSMC_OUTLINE V trigamma(const V& x) {
  const MaskOf<V> negative = x < 0;
  V y = select(negative, V(1) - x, x), value(0);
  for (int i = 0; i < 12; ++i, y += 1) value += V(1) / (y * y);
  const V inverse = V(1) / y, z = inverse * inverse;
  value += inverse * polynomial(z, 1.0, 1.0 / 6, -1.0 / 30, 1.0 / 42, -1.0 / 30, 5.0 / 66,
                                -691.0 / 2730, 7.0 / 6) +
           z * 0.5;
  const V pole = V(kPi) / sin(reduced_angle(x));
  return select(negative, pole * pole - value, value);
}

}  // namespace
}  // namespace rdsmc
