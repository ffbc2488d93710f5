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

// Runs one of the fused kernels. Returns false if `interrupted` ended the run early.
bool run_packs(PackKernel kernel, const CompiledTarget& target, const Job& job, int threads,
               const std::function<bool()>& interrupted);

// A shared library that was built at run time. It holds a target, or chains.
class Library {
 public:
  explicit Library(const std::string& path);
  ~Library();
  Library(const Library&) = delete;
  Library& operator=(const Library&) = delete;

  const CompiledTarget& target() const {
    return *static_cast<const CompiledTarget*>(find("rdsmc_target"));
  }
  const Chains& chains() const { return *static_cast<const Chains*>(find("rdsmc_chains")); }

 private:
  const void* find(const char* name) const;

  void* handle_;
};

}  // namespace rdsmc
