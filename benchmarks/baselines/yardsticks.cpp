// Hand-written code that the generated kernels are measured against.
#include "kernels/ais.h"

namespace rdsmc {

using V = Lanes<float>;

// Multiply-adds with nothing else in the way. Returns the floating-point operations done.
extern "C" __attribute__((visibility("default"))) double fma_peak(long long count, float* sink) {
  V sums[6], factor(*sink), term(*sink + 1);
  // Every lane differs, or the optimiser would merge registers.
  for (int i = 0; i < 6; ++i)
    sums[i] = by_lane<V>([&](int lane) { return *sink + i * V::kWidth + lane; });
  for (long long n = 0; n < count; ++n) {
    RDSMC_UNROLL
    for (V& sum : sums) sum = sum * factor + term;
  }
  *sink = any(sums[0] + sums[1] + sums[2] + sums[3] + sums[4] + sums[5] == 0.5);
  return 12.0 * V::kWidth * count;
}

// Annealed MALA from N(0, I) on the funnel of variance 9, with all state in local variables.
// Returns the moves made.
extern "C" __attribute__((visibility("default"))) double funnel_mala(int chains, int levels,
                                                                     float* sink) {
  constexpr int kDim = 10;
  constexpr float kStep = 0.05f;
  const auto funnel = [](const V* x, V* gradient) RDSMC_LAMBDA {
    const V precision = exp(-x[0]);
    V squares(0);
    RDSMC_UNROLL
    for (int i = 1; i < kDim; ++i) squares += x[i] * x[i], gradient[i] = -(x[i] * precision);
    squares *= precision * 0.5;
    gradient[0] = squares - 4.5 - x[0] * (1.0 / 9);
    return -squares - x[0] * (x[0] * (1.0 / 18) + 4.5);
  };
  V total(0);
  for (int first = 0; first < chains; first += V::kWidth) {
    Random<V> random;
    random.seed(1, 0, by_lane<WordsOf<V>>([&](int lane) { return first + lane; }), 0, 0);
    V x[kDim], gradient[kDim], y[kDim], slope[kDim], momentum[kDim], log_weight(0);
    random.fill_with_normals(kDim, x);
    V value = funnel(x, gradient);
    for (int level = 1; level <= levels; ++level) {
      const V beta(static_cast<float>(level) / levels);
      V energy(0);
      log_weight += value * (1.0f / levels);
      random.fill_with_normals(kDim, momentum);
      for (int i = 0; i < kDim; ++i) {
        const V normal = momentum[i];
        momentum[i] = normal + (gradient[i] * beta - x[i]) * (kStep / 2);
        y[i] = x[i] + momentum[i] * kStep;
        energy += normal * normal + x[i] * x[i];
      }
      const V proposed = funnel(y, slope);
      for (int i = 0; i < kDim; ++i) {
        const V last = momentum[i] + (slope[i] * beta - y[i]) * (kStep / 2);
        energy -= last * last + y[i] * y[i];
      }
      const MaskOf<V> accept = random.uniform() < exp((proposed - value) * beta + energy * 0.5);
      value = select(accept, proposed, value);
      for (int i = 0; i < kDim; ++i) {
        x[i] = select(accept, y[i], x[i]);
        gradient[i] = select(accept, slope[i], gradient[i]);
      }
    }
    total += log_weight + x[0];
  }
  for (int lane = 0; lane < V::kWidth; ++lane) *sink += total.get(lane);
  return static_cast<double>(chains) * levels;
}

}  // namespace rdsmc
