// A "cuda" device for a CPU build of torch. It must be loaded before torch is imported.
//
// Its memory is the host's, at addresses that the host cannot follow, so code that mistakes one
// side for the other crashes. Its ops are the CPU's, behind the checks that CUDA's make. Autograd
// runs on a thread of its own, as for a real device.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Context.h>
#include <ATen/EmptyTensor.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_as_complex_native.h>
#include <ATen/ops/view_as_real_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <atomic>
#include <cstring>

#include "thread.h"

namespace {

using at::Tensor;
using emulator::across;

const c10::Device kDevice(c10::kCUDA, 0);
const c10::DispatchKeySet kKeys(c10::DispatchKey::CUDA);
std::atomic<long long> uploaded_bytes;

struct Memory : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    if (bytes == 0) return {nullptr, kDevice};
    void* host = std::aligned_alloc(256, (bytes + 255) / 256 * 256);
    std::memset(host, 0xff, bytes);  // NaN, for whatever reads before it writes
    return {across(host), host, std::free, kDevice};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    std::memcpy(across(to), across(from), bytes);
  }
} memory;

struct OneStream : c10::impl::NoOpDeviceGuardImpl<c10::kCUDA> {
  c10::Device getDevice() const override { return kDevice; }
  c10::Device exchangeDevice(c10::Device) const override { return kDevice; }
  c10::Stream getStream(c10::Device) const noexcept override { return stream(); }
  c10::Stream getDefaultStream(c10::Device) const override { return stream(); }
  c10::Stream exchangeStream(c10::Stream) const noexcept override { return stream(); }
  // Every op has finished when it returns, so events have nothing to wait for.
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  static c10::Stream stream() { return c10::Stream(c10::Stream::DEFAULT, kDevice); }
};

// A CPU generator inside one that only device ops accept.
struct Generator : c10::GeneratorImpl {
  at::Generator host = at::detail::createCPUGenerator();

  Generator() : GeneratorImpl(kDevice, kKeys) {}
  void set_current_seed(uint64_t seed) override { host.set_current_seed(seed); }
  uint64_t current_seed() const override { return host.current_seed(); }
  uint64_t seed() override { return host.seed(); }
  void set_offset(uint64_t offset) override { host.set_offset(offset); }
  uint64_t get_offset() const override { return host.get_offset(); }
  void set_state(const c10::TensorImpl& state) override { inner()->set_state(state); }
  c10::intrusive_ptr<c10::TensorImpl> get_state() const override { return inner()->get_state(); }
  c10::GeneratorImpl* inner() const { return host.unsafeGetGeneratorImpl(); }
  Generator* clone_impl() const override {
    auto* copy = new Generator;
    copy->host = host.clone();
    return copy;
  }
};

struct Hooks : at::CUDAHooksInterface {
  explicit Hooks(at::CUDAHooksArgs) {}
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasCUDA() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
  c10::DeviceIndex deviceCount() const override { return 1; }
  c10::DeviceIndex getCurrentDevice() const override { return 0; }
  at::Generator getNewGenerator(c10::DeviceIndex) const override {
    return at::make_generator<Generator>();
  }
};

// The same elements, as the host can reach them.
Tensor mapped(const Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  Tensor view = at::from_blob(across(tensor.data_ptr()), tensor.sizes(), tensor.strides(),
                              tensor.options().device(c10::kCPU));
  view._set_conj(tensor.is_conj());
  view._set_neg(tensor.is_neg());
  return view;
}

Tensor copy_from(const Tensor& from, const Tensor& to, bool) {
  if (from.is_cpu()) uploaded_bytes += from.nbytes();
  if (to.numel()) mapped(to).copy_(mapped(from));
  return to;
}

const Tensor& resize(const Tensor& tensor, c10::IntArrayRef shape,
                     std::optional<c10::MemoryFormat>) {
  if (tensor.sizes() == shape) return tensor;
  tensor.unsafeGetTensorImpl()->set_sizes_contiguous(shape);
  const c10::Storage& storage = tensor.storage();
  const size_t bytes = tensor.nbytes() + tensor.storage_offset() * tensor.itemsize();
  if (bytes > storage.nbytes()) {
    c10::DataPtr larger = memory.allocate(bytes);
    if (storage.nbytes()) memory.copy_data(larger.get(), storage.data(), storage.nbytes());
    storage.set_data_ptr_noswap(std::move(larger));
    storage.set_nbytes(bytes);
  }
  return tensor;
}

bool poisoned = false;  // a bad index is a device-side assert, after which nothing runs

// CUDA's pointwise ops take a number from the host, but for clamp. Others take a list of indices.
void on_the_host(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const std::string& name = op.schema().name();
  TORCH_CHECK(!poisoned, "CUDA error: device-side assert triggered");
  if (name == "aten::cumsum" || (name == "aten::median" && op.schema().returns().size() > 1))
    at::globalContext().alertNotDeterministic(name);
  const bool strict = name == "aten::cat" || name.starts_with("aten::clamp");
  const auto check = [&](const Tensor& tensor) {
    TORCH_CHECK(!tensor.defined() || tensor.is_cuda() || (tensor.dim() == 0 && !strict),
                "Expected all tensors to be on the same device in ", op.schema().name());
  };
  for (auto at = stack->end() - op.schema().arguments().size(); at != stack->end(); ++at) {
    if (at->isTensor()) check(at->toTensor());
    if (at->isTensorList()) std::ranges::for_each(at->toTensorVector(), check);
    if (at->isGenerator()) {
      const at::Generator given = at->toGenerator();
      TORCH_CHECK(given.device().is_cuda(), "Expected a 'cuda' generator in ", op.schema().name());
      *at = given.get<Generator>()->host;
    }
  }
  const long long before = uploaded_bytes;
  try {
    at::native::cpu_fallback(op, stack, /*error_on_views=*/true);
  } catch (const c10::Error& error) {
    const std::string message = error.what_without_backtrace();
    poisoned = message.find("is out of bounds for dim") != std::string::npos ||
               message.find("index out of range") != std::string::npos;
    throw;
  }
  uploaded_bytes = before;
}

// On CUDA, the buffer for its backward pass is empty.
void log_sigmoid(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  on_the_host(op, stack);
  stack->back() = stack->back().toTensor().new_empty({0});
}

}  // namespace

REGISTER_ALLOCATOR(c10::kCUDA, &memory)
namespace c10::impl {
C10_REGISTER_GUARD_IMPL(CUDA, OneStream)
}
namespace at {
C10_REGISTER_CLASS(CUDAHooksRegistry, CUDAHooks, Hooks)
}

TORCH_LIBRARY_IMPL(aten, CUDA, m) {
  using std::optional;
  m.impl("empty.memory_format",
         [](c10::IntArrayRef shape, optional<c10::ScalarType> dtype, optional<c10::Layout>,
            optional<c10::Device>, optional<bool>, optional<c10::MemoryFormat> format) -> Tensor {
           return at::detail::empty_generic(shape, &memory, kKeys, c10::dtype_or_default(dtype),
                                            format);
         });
  m.impl("empty_strided",
         [](c10::IntArrayRef shape, c10::IntArrayRef strides, optional<c10::ScalarType> dtype,
            optional<c10::Layout>, optional<c10::Device>, optional<bool>) -> Tensor {
           return at::detail::empty_strided_generic(shape, strides, &memory, kKeys,
                                                    c10::dtype_or_default(dtype));
         });
  m.impl("resize_", resize);
  m.impl("copy_", [](Tensor& to, const Tensor& from, bool) -> Tensor& {
    return copy_from(from, to, false), to;
  });
  m.impl("_copy_from_and_resize", [](const Tensor& from, const Tensor& to) {
    return copy_from(from, resize(to, from.sizes(), {}), false);
  });
  m.impl("_local_scalar_dense", [](const Tensor& tensor) { return mapped(tensor).item(); });
  m.impl("as_strided", at::native::as_strided_tensorimpl);
  m.impl("_reshape_alias", at::native::_reshape_alias);
  m.impl("view", at::native::view);
  m.impl("view_as_real", at::native::view_as_real);
  m.impl("view_as_complex", at::native::view_as_complex);
  m.impl("unfold", at::native::unfold);
  m.impl("log_sigmoid_forward", torch::CppFunction::makeFromBoxedFunction<&log_sigmoid>());
  m.impl("log_sigmoid_backward", [](const Tensor& slope, const Tensor& x, const Tensor&) {
    return x.neg().sigmoid().mul(slope);
  });
}
TORCH_LIBRARY_IMPL(_, CUDA, m) {
  m.fallback(torch::CppFunction::makeFromBoxedFunction<&on_the_host>());
}

extern "C" long long emulator_uploaded_bytes() { return uploaded_bytes; }
