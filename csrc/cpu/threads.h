// Spreading tasks over threads. The threads live for one call, so there is no pool to survive a
// fork or to share between callers.
#pragma once

#include <functional>

#include "../kernels/portable.h"

namespace rdsmc {

// Sets whether this thread treats subnormal numbers as zero, and returns what it did before. They
// are a hundred times slower on many CPUs, and far tails are full of them.
bool flush_subnormals(bool flush);

using Task = std::function<void(i64 task, int worker, const int* stop)>;

// Runs tasks 0 to count - 1 with subnormals flushed. If `interrupted` is given, the caller only
// watches: it asks every few milliseconds, and on a yes stops the workers and returns false.
bool run_tasks(i64 count, int threads, const Task& task,
               const std::function<bool()>& interrupted = {});

// The same, for work that alternates with torch's. Its OpenMP threads spin for milliseconds after
// each op and would fight new ones for the cores, so this borrows them where it can. Every task
// is told that it is worker 0.
void run_tasks_beside_torch(i64 count, int threads, const Task& task);

}  // namespace rdsmc
