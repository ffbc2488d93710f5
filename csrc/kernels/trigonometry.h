// Sine, cosine and arctangent over lanes.
#pragma once

#include "elementary.h"

namespace rdsmc {
namespace {

// For |r| <= pi / 4.
template <class V>
RDSMC_INLINE V sin_near_zero(const V& r) {
  const V z = r * r;
  if constexpr (kSingle<V>) {
    return polynomial(z, -0.1666666463, 0.008332742305, -0.0001958660528) * z * r + r;
  } else {
    return polynomial(z, -0.166666666666666646, 0.00833333333333088706, -0.000198412698366658809,
                      2.75573160545939128e-6, -2.50511218751696081e-8, 1.59174128367073857e-10) *
               z * r +
           r;
  }
}

template <class V>
RDSMC_INLINE V cos_near_zero(const V& r) {
  const V z = r * r;
  if constexpr (kSingle<V>) {
    return polynomial(z, 1.0, -0.5, 0.04166666463, -0.001388829706, 2.454665377e-5);
  } else {
    return polynomial(z, 1.0, -0.5, 0.0416666666666666653, -0.00138888888888873588,
                      0.0000248015872987077012, -2.75573172417277596e-7, 2.08761400313909716e-9,
                      -1.13821842144773869e-11);
  }
}

template <class V>
RDSMC_OUTLINE V sine_by_libm(const V& x, bool cosine) {
  return by_lane<V>([&](int lane) {
    const double angle = x.get(lane);
    return cosine ? RDSMC_LIBM(cos)(angle) : RDSMC_LIBM(sin)(angle);
  });
}

template <bool Cosine, class V>
RDSMC_INLINE V sine(const V& x) {
  const V shifted = x * (2 / kPi) + rounding_shift<V>();
  const V n = shifted - rounding_shift<V>();
  V r;  // x - n pi / 2, with pi / 2 in four pieces whose products with n are exact
  if constexpr (kSingle<V>) {
    r = x - n * 1.5703125 - n * 0.0004837512969970703 - n * 7.549533620476723e-08 -
        n * 2.563344151594519e-12;
  } else {
    r = x - n * 1.5707963276654482 - n * -8.705515692000731e-10 - n * -3.503434396954818e-19 -
        n * -1.1351118607522202e-28;
  }
  const BitsOf<V> quadrant = reinterpret<BitsOf<V>>(shifted) + (Cosine ? 1 : 0);
  const V size = select((quadrant & 1) != 0, cos_near_zero(r), sin_near_zero(r));
  const V y = select((quadrant & 2) != 0, -size, size);
  const MaskOf<V> far = abs(x) > (kSingle<V> ? 8192.0 : 1048576.0);
  return any(far) ? select(far, sine_by_libm(x, Cosine), y) : y;
}

template <class V>
RDSMC_MATHS V sin(const V& x) {
  return sine<false>(x);
}
template <class V>
RDSMC_MATHS V cos(const V& x) {
  return sine<true>(x);
}

template <class V>
RDSMC_MATHS V atan(const V& x) {
  const V a = abs(x);
  const MaskOf<V> high = a > 2.41421356237309504880, middle = a > 0.41421356237309504880;
  const V r =
      select(high, V(-1), select(middle, a - 1, a)) / select(high, a, select(middle, a + 1, V(1)));
  const V z = r * r;
  V series;
  if constexpr (kSingle<V>) {
    series =
        polynomial(z, -0.3333333176, 0.1999954022, -0.1426394636, 0.1074363163, -0.06451597259);
  } else {
    series = polynomial(z, -0.333333333333333302, 0.199999999999955141, -0.142857142846651796,
                        0.111111110151467146, -0.0909090457366905996, 0.0769218308734202595,
                        -0.0666450998981804447, 0.0585813625190614628, -0.050853834888428314,
                        0.0392297445366122307, -0.0191745435720213321);
  }
  const V base = select(high, V(kPi / 2), select(middle, V(kPi / 4), V(0)));
  return times_sign(base + (series * z * r + r), x);
}

template <class V>
RDSMC_MATHS V atan2(const V& y, const V& x) {
  const V slope = select(abs(y) == abs(x), indicator<V>(y != 0), abs(y) / abs(x));
  const V angle = atan(slope);
  return times_sign(select(times_sign(V(1), x) < 0, V(kPi) - angle, angle), y);
}

}  // namespace
}  // namespace rdsmc
