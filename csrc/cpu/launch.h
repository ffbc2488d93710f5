// The CPU kernels as Python sees them.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "../kernels/reduce.h"
#include "../kernels/resample.h"
#include "entry.h"
#include "prebuilt.h"

namespace rdsmc {

// The prebuilt kernels that this CPU can run, best first.
std::vector<const Prebuilt*> supported_kernels();

void advance(const Prebuilt& kernels, const Job& job, bool float64, int threads);
void reduce(const Reduction& job, bool float64, int threads);

// Returns the largest log weight. Unless that is finite, it draws nothing.
double resample(const Prebuilt& kernels, const Resampling& job, int threads);

// A compiled target, loaded from a shared library.
class Library {
 public:
  explicit Library(const std::string& path);
  ~Library();
  Library(const Library&) = delete;
  Library& operator=(const Library&) = delete;

  const Exports& exports() const { return *exports_; }
  // Returns false if `interrupted` ended the run early.
  bool run(PackKernel kernel, const Job& job, int threads,
           const std::function<bool()>& interrupted) const;

 private:
  void* handle_;
  const Exports* exports_;
};

}  // namespace rdsmc
