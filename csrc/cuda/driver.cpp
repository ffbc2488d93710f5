#include "driver.h"

#include <dlfcn.h>

#include <stdexcept>
#include <utility>

namespace rdsmc {
namespace {

// From cuda.h, which the build does not need.
constexpr int kNotReady = 600, kMajorVersion = 75, kMinorVersion = 76;
constexpr i64 kMostBlocks = 2147483647;

}  // namespace

template <class... Arguments>
int Gpu::attempt(const char* function, Arguments... arguments) const {
  void* symbol = dlsym(library_, function);
  if (!symbol)
    throw std::runtime_error(std::string("the CUDA driver lacks ") + function + "; update it");
  return reinterpret_cast<int (*)(Arguments...)>(symbol)(arguments...);
}

template <class... Arguments>
void Gpu::call(const char* function, Arguments... arguments) const {
  check(function, attempt(function, arguments...));
}

void Gpu::check(const char* function, int status) const {
  if (status == 0) return;
  const char* text = nullptr;
  attempt("cuGetErrorString", status, &text);
  throw std::runtime_error(std::string(function) + " failed with CUDA error " +
                           std::to_string(status) + ": " + (text ? text : "unknown"));
}

class Gpu::Current {
 public:
  explicit Current(const Gpu& gpu) : gpu_(gpu) { gpu.call("cuCtxPushCurrent_v2", gpu.context_); }
  ~Current() {
    void* popped;
    gpu_.attempt("cuCtxPopCurrent_v2", &popped);
  }

 private:
  const Gpu& gpu_;
};

// The library is never closed: the driver keeps threads of its own.
Gpu::Gpu(const std::string& driver_library, int ordinal)
    : library_(dlopen(driver_library.c_str(), RTLD_NOW | RTLD_LOCAL)) {
  if (!library_) {
    throw std::runtime_error(std::string("the NVIDIA driver could not be loaded (") + dlerror() +
                             "); install it, or use device=\"cpu\"");
  }
  call("cuInit", 0u);
  call("cuDeviceGet", &device_, ordinal);
  call("cuDevicePrimaryCtxRetain", &context_, device_);
}

Gpu::~Gpu() { attempt("cuDevicePrimaryCtxRelease_v2", device_); }

int Gpu::architecture() const {
  int major = 0, minor = 0;
  call("cuDeviceGetAttribute", &major, kMajorVersion, device_);
  call("cuDeviceGetAttribute", &minor, kMinorVersion, device_);
  return 10 * major + minor;
}

bool Gpu::idle(u64 stream) const {
  const Current current(*this);
  const int status = attempt("cuStreamQuery", reinterpret_cast<void*>(stream));
  if (status != kNotReady) check("cuStreamQuery", status);
  return status != kNotReady;
}

GpuModule::GpuModule(std::shared_ptr<Gpu> gpu, const std::string& image) : gpu_(std::move(gpu)) {
  const Gpu::Current current(*gpu_);
  gpu_->call("cuModuleLoadData", &module_, static_cast<const void*>(image.c_str()));
}

GpuModule::~GpuModule() {
  try {
    const Gpu::Current current(*gpu_);
    gpu_->call("cuCtxSynchronize");  // a kernel of this module may still be running
    gpu_->call("cuModuleUnload", module_);
  } catch (const std::runtime_error&) {
    // At exit the driver may have shut down already, and has then freed the module itself.
  }
}

void GpuModule::launch(const std::string& kernel, i64 blocks, int threads, u64 stream,
                       const void* argument) const {
  if (blocks < 1 || blocks > kMostBlocks) {
    throw std::runtime_error(kernel + " cannot be launched with " + std::to_string(blocks) +
                             " blocks");
  }
  const Gpu::Current current(*gpu_);
  void* function = nullptr;
  gpu_->call("cuModuleGetFunction", &function, module_, kernel.c_str());
  void* arguments[] = {const_cast<void*>(argument)};
  gpu_->call("cuLaunchKernel", function, static_cast<unsigned>(blocks), 1u, 1u,
             static_cast<unsigned>(threads), 1u, 1u, 0u, reinterpret_cast<void*>(stream),
             &arguments[0], static_cast<void**>(nullptr));
}

}  // namespace rdsmc
