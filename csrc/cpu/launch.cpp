#include "launch.h"

#include <dlfcn.h>

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "threads.h"

namespace rdsmc {
namespace {

i64 divide_up(i64 a, i64 b) { return (a + b - 1) / b; }

// Runs `body(begin, end)` over [0, count) in pieces that are each worth waking a thread for.
template <class Run, class Body>
void in_pieces(Run run, i64 count, i64 cost_each, Body body) {
  const i64 piece = divide_up(1 << 16, cost_each);
  run(divide_up(count, piece),
      [&](i64 i, int, const int*) { body(i * piece, std::min(count, (i + 1) * piece)); });
}

}  // namespace

std::vector<const Prebuilt*> supported_kernels() {
  std::vector<const Prebuilt*> found;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
    found.push_back(&kAvx512);
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) found.push_back(&kAvx2);
#endif
  found.push_back(&kBaseline);
  return found;
}

void advance(const Prebuilt& kernels, const Job& job, bool float64, int threads) {
  const i64 width = kernels.chains[float64].width;
  const auto run = [&](i64 count, const Task& task) {
    run_tasks_beside_torch(count, threads, task);
  };
  in_pieces(run, divide_up(job.particles * job.slots, width), width * (job.dim + kChainScalars),
            [&](i64 begin, i64 end) { kernels.advance[float64](&job, begin, end); });
}

void reduce(const Reduction& job, bool float64, int threads) {
  const auto run = [&](i64 count, const Task& task) { run_tasks(count, threads, task); };
  in_pieces(run, job.particles, job.slots * (job.fields / kRecordRows), [&](i64 begin, i64 end) {
    for (i64 particle = begin; particle < end; ++particle) {
      float64 ? reduce_particle<double>(job, particle, Alone{})
              : reduce_particle<float>(job, particle, Alone{});
    }
  });
}

double resample(const Prebuilt& kernels, const Resampling& job, int threads) {
  constexpr i64 kTile = 1 << 15;
  const double* log_weights = pointer<double>(job.log_weights);
  i64 *sums = pointer<i64>(job.sums), *out = pointer<i64>(job.out);
  const i64 tiles = divide_up(job.count, kTile);
  const auto each_tile = [&](auto body) {
    run_tasks(tiles, threads, [&](i64 tile, int, const int*) {
      body(tile, tile * kTile, std::min(kTile, job.count - tile * kTile));
    });
  };

  std::vector<double> tops(tiles);
  each_tile([&](i64 tile, i64 begin, i64 size) {
    tops[tile] = kernels.largest(log_weights + begin, size);
  });
  const double top = kernels.largest(tops.data(), tiles);
  if (!std::isfinite(top)) return top;

  std::vector<i64> before(tiles + 1, 0);
  each_tile([&](i64 tile, i64 begin, i64 size) {
    before[tile + 1] =
        kernels.running_sums(log_weights + begin, size, top, weight_unit(job.count), sums + begin);
  });
  for (i64 tile = 0; tile < tiles; ++tile) before[tile + 1] += before[tile];

  // Each particle marks where its offspring would begin, and a running maximum fills the gaps. A
  // childless particle's mark is overwritten by the next. No branch depends on the weights.
  const i64 total = before[tiles];
  const double rate = static_cast<double>(job.draws) / static_cast<double>(total);
  each_tile([&, own = job](i64 tile, i64 begin, i64 size) {
    const i64 offset = before[tile];
    const i64 first = draws_within(own, offset, total, rate);
    const i64 last = draws_within(own, before[tile + 1], total, rate);
    std::fill(out + first, out + last, 0);
    for (i64 i = begin, at = first; i < begin + size && at < last; ++i) {
      out[at] = i;
      at = draws_within(own, offset + sums[i], total, rate);
    }
    for (i64 at = first, parent = 0; at < last; ++at) out[at] = parent = std::max(parent, out[at]);
  });
  return top;
}

bool run_packs(PackKernel kernel, const CompiledTarget& target, const Job& job, int threads,
               const std::function<bool()>& interrupted) {
  const auto task = [&](i64 pack, int worker, const int* stop) {
    kernel(&target, &job, pack, pointer<char>(job.workspace) + worker * target.memory_bytes, stop);
  };
  return run_tasks(divide_up(job.particles * job.slots, target.width), threads, task, interrupted);
}

Library::Library(const std::string& path) : handle_(dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL)) {
  if (!handle_) throw std::runtime_error(dlerror());
}

Library::~Library() { dlclose(handle_); }

const void* Library::find(const char* name) const {
  const void* address = dlsym(handle_, name);
  if (!address) throw std::runtime_error(std::string("the library exports no ") + name);
  return address;
}

}  // namespace rdsmc
