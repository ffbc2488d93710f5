// The CUDA driver, loaded at first use so that the package imports without one.
#pragma once

#include <memory>
#include <string>

#include "../kernels/portable.h"

namespace rdsmc {

// One GPU's primary context, which is the one torch uses. Every call makes it current on the
// calling thread, restores what was there, and throws if the driver reports an error.
class Gpu {
 public:
  Gpu(const std::string& driver_library, int ordinal);
  ~Gpu();
  Gpu(const Gpu&) = delete;
  Gpu& operator=(const Gpu&) = delete;

  // Such as 80, for sm_80.
  int architecture() const;
  // Whether all work on the stream is done. It does not wait.
  bool idle(u64 stream) const;

 private:
  friend class GpuModule;
  class Current;

  template <class... Arguments>
  int attempt(const char* function, Arguments... arguments) const;
  template <class... Arguments>
  void call(const char* function, Arguments... arguments) const;
  void check(const char* function, int status) const;

  void* library_;
  int device_ = 0;
  void* context_ = nullptr;
};

// Kernels loaded from a cubin, a fatbin or PTX. Each takes one struct by value.
class GpuModule {
 public:
  GpuModule(std::shared_ptr<Gpu> gpu, const std::string& image);
  ~GpuModule();
  GpuModule(const GpuModule&) = delete;
  GpuModule& operator=(const GpuModule&) = delete;

  void launch(const std::string& kernel, i64 blocks, int threads, u64 stream,
              const void* argument) const;

 private:
  std::shared_ptr<Gpu> gpu_;
  void* module_ = nullptr;
};

}  // namespace rdsmc
