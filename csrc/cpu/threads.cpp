#include "threads.h"

#include <dlfcn.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <future>
#include <system_error>
#include <vector>

namespace rdsmc {
namespace {

// OpenMP's threads do not survive a fork, and a child that waits for them hangs.
const pid_t kLoadedBy = getpid();

// Tasks that go to whichever worker is free.
struct Queue {
  i64 count;
  const Task& task;
  std::atomic<i64> next{0};
  int stop = 0;

  void work(int worker) {
    const bool before = flush_subnormals(true);
    for (i64 i = next++; i < count && !__atomic_load_n(&stop, __ATOMIC_RELAXED); i = next++) {
      task(i, worker, &stop);
    }
    flush_subnormals(before);
  }
};

}  // namespace

bool flush_subnormals(bool flush) {
#if defined(__x86_64__)
  constexpr u32 kBits = 0x8040;  // flush to zero, and denormals are zero
  const u32 before = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(flush ? before | kBits : before & ~kBits);
#elif defined(__aarch64__)
  constexpr u64 kBits = 1ull << 24;
  u64 before;
  asm volatile("mrs %0, fpcr" : "=r"(before));
  asm volatile("msr fpcr, %0" : : "r"(flush ? before | kBits : before & ~kBits));
#else
  constexpr u32 kBits = 0, before = 0;
  (void)flush;
#endif
  return (before & kBits) != 0;
}

bool run_tasks(i64 count, int threads, const Task& task, const std::function<bool()>& interrupted) {
  Queue queue{count, task};
  const int workers = static_cast<int>(std::min<i64>(threads, count));
  std::vector<std::future<void>> running;
  try {
    for (int worker = interrupted ? 0 : 1; worker < workers; ++worker) {
      running.push_back(std::async(std::launch::async, &Queue::work, &queue, worker));
    }
  } catch (const std::system_error&) {
    // The system is out of threads. Those that did start share all the tasks.
  }
  if (!interrupted || running.empty()) queue.work(0);
  bool stopped = false;
  for (auto& worker : running) {
    while (worker.wait_for(std::chrono::milliseconds(20)) != std::future_status::ready) {
      if (!stopped && interrupted && interrupted()) {
        stopped = true;
        __atomic_store_n(&queue.stop, 1, __ATOMIC_RELAXED);
      }
    }
  }
  return !stopped;
}

void run_tasks_beside_torch(i64 count, int threads, const Task& task) {
  using Parallel = void (*)(void (*work)(void*), void* argument, unsigned threads, unsigned flags);
  static const auto parallel = reinterpret_cast<Parallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  if (!parallel || threads == 1 || count == 1 || getpid() != kLoadedBy) {
    run_tasks(count, threads, [&](i64 i, int, const int* stop) { task(i, 0, stop); });
    return;
  }
  Queue queue{count, task};
  parallel([](void* shared) { static_cast<Queue*>(shared)->work(0); }, &queue, threads, 0);
}

}  // namespace rdsmc
