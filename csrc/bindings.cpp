// The binary module. It takes addresses and sizes, which Python has checked, and never sees a
// tensor.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <chrono>

#include "cpu/launch.h"
#include "cpu/threads.h"
#include "cuda/driver.h"

namespace py = pybind11;

namespace rdsmc {
namespace {

using WithoutGil = py::call_guard<py::gil_scoped_release>;

// Starts out all zero, and sets the members that are named as keywords.
template <class Struct>
py::class_<Struct> bind_struct(py::module_& module, const char* name) {
  return py::class_<Struct>(module, name).def(py::init([](const py::kwargs& members) {
    Struct value{};
    const py::object view = py::cast(&value, py::return_value_policy::reference);
    for (const auto& member : members) py::setattr(view, member.first, member.second);
    return value;
  }));
}

#define MEMBER(Struct, name) def_readwrite(#name, &Struct::name)

void bind_jobs(py::module_& module) {
  py::class_<Field>(module, "Field").def(py::init<u64, i64, i64>());
  bind_struct<Reference>(module, "Reference")
      .MEMBER(Reference, components)
      .MEMBER(Reference, radii)
      .MEMBER(Reference, dense)
      .MEMBER(Reference, rank)
      .MEMBER(Reference, axes)
      .MEMBER(Reference, stretches)
      .MEMBER(Reference, means)
      .MEMBER(Reference, colour)
      .MEMBER(Reference, whiten)
      .MEMBER(Reference, log_weights)
      .MEMBER(Reference, precisions);
  bind_struct<Job>(module, "Job")
      .MEMBER(Job, dim)
      .MEMBER(Job, particles)
      .MEMBER(Job, first_particle)
      .MEMBER(Job, chains)
      .MEMBER(Job, slots)
      .MEMBER(Job, first_round)
      .MEMBER(Job, end_round)
      .MEMBER(Job, levels)
      .MEMBER(Job, moves)
      .MEMBER(Job, leapfrogs)
      .MEMBER(Job, seed)
      .MEMBER(Job, stream)
      .MEMBER(Job, beta_from)
      .MEMBER(Job, beta_to)
      .MEMBER(Job, eased)
      .MEMBER(Job, short_steps)
      .MEMBER(Job, acceptance)
      .MEMBER(Job, own_metric)
      .MEMBER(Job, forgetting)
      .MEMBER(Job, thin)
      .MEMBER(Job, jitter)
      .MEMBER(Job, steepest)
      .MEMBER(Job, bare)
      .MEMBER(Job, gradient_free)
      .MEMBER(Job, centre)
      .MEMBER(Job, spread)
      .MEMBER(Job, step)
      .MEMBER(Job, start)
      .MEMBER(Job, tilt)
      .MEMBER(Job, label)
      .MEMBER(Job, reference)
      .MEMBER(Job, data)
      .MEMBER(Job, indices)
      .MEMBER(Job, records)
      .MEMBER(Job, workspace)
      .MEMBER(Job, points)
      .MEMBER(Job, values)
      .MEMBER(Job, gradients)
      .MEMBER(Job, tick)
      .MEMBER(Job, end_tick);
  bind_struct<Reduction>(module, "Reduction")
      .MEMBER(Reduction, dim)
      .MEMBER(Reduction, particles)
      .MEMBER(Reduction, slots)
      .MEMBER(Reduction, fields)
      .MEMBER(Reduction, width)
      .MEMBER(Reduction, records)
      .MEMBER(Reduction, out);
  bind_struct<Resampling>(module, "Resampling")
      .MEMBER(Resampling, count)
      .MEMBER(Resampling, draws)
      .MEMBER(Resampling, uniform)
      .MEMBER(Resampling, log_weights)
      .MEMBER(Resampling, sums)
      .MEMBER(Resampling, tiles)
      .MEMBER(Resampling, out);
  module.attr("RECORD_SCALARS") = int{kRecordScalars};
  module.attr("RECORD_ROWS") = int{kRecordRows};
  module.attr("MOMENT_ROWS") = int{kMomentRows};
  module.attr("AXES_AT_ONCE") = kAxesAtOnce;
  module.attr("CPU_PANEL") = kCpuPanel;
  module.attr("CUDA_PANEL") = kCudaPanel;
  module.def("chain_size", [](i64 dim) { return chain_size(dim); });
}

// Releases the GIL, and takes it back now and then to let Python's signal handlers raise. It
// returns false if it was cut off after so many seconds.
template <PackKernel Chains::* Kernel>
bool run_interruptibly(const Chains& chains, const CompiledTarget& target, const Job& job,
                       int threads, double seconds) {
  if (chains.width != target.width) throw std::runtime_error("it is for another instruction set");
  const auto start = std::chrono::steady_clock::now();
  bool signalled = false, finished;
  {
    const py::gil_scoped_release released;
    finished = run_packs(chains.*Kernel, target, job, threads, [&] {
      const py::gil_scoped_acquire held;
      signalled = PyErr_CheckSignals() != 0;
      const std::chrono::duration<double> passed = std::chrono::steady_clock::now() - start;
      return signalled || passed.count() > seconds;
    });
  }
  if (signalled) throw py::error_already_set();
  return finished;
}

CompiledTarget with_forces(CompiledTarget target, const CompiledTarget& forces, u64 data,
                           u64 indices) {
  target.memory_bytes = std::max(target.memory_bytes, forces.memory_bytes);
  target.gradient = forces.gradient;
  target.gradient_data = pointer<const void>(data);
  target.gradient_indices = pointer<const i32>(indices);
  return target;
}

void bind_cpu(py::module_& module) {
  constexpr auto kInternal = py::return_value_policy::reference_internal;
  py::class_<CompiledTarget>(module, "CompiledTarget")
      .def_readonly("width", &CompiledTarget::width)
      .def_readonly("memory_bytes", &CompiledTarget::memory_bytes)
      .def("with_forces", &with_forces);
  py::class_<Chains>(module, "Chains")
      .def_readonly("width", &Chains::width)
      .def("ais", &run_interruptibly<&Chains::ais>)
      .def("evaluate", &run_interruptibly<&Chains::evaluate>);
  py::class_<Prebuilt>(module, "Prebuilt")
      .def_readonly("name", &Prebuilt::name)
      .def("chains", [](const Prebuilt& kernels, bool float64) { return kernels.chains[float64]; })
      .def("advance", &advance, WithoutGil())
      .def("resample", &resample, WithoutGil());
  py::class_<Library>(module, "Library")
      .def(py::init<const std::string&>())
      .def("target", &Library::target, kInternal)
      .def("chains", &Library::chains, kInternal);
  module.def("supported_kernels", &supported_kernels, py::return_value_policy::reference);
  module.def("reduce", &reduce, WithoutGil());
  module.def("flush_subnormals", &flush_subnormals);
}

template <class Argument>
void launch(const GpuModule& module, const std::string& kernel, i64 blocks, int threads, u64 stream,
            const Argument& argument) {
  module.launch(kernel, blocks, threads, stream, &argument);
}

void bind_cuda(py::module_& module) {
  py::class_<Gpu, std::shared_ptr<Gpu>>(module, "Gpu")
      .def(py::init<const std::string&, int>())
      .def("architecture", &Gpu::architecture)
      .def("idle", &Gpu::idle, WithoutGil());
  py::class_<GpuModule>(module, "GpuModule")
      .def(py::init<std::shared_ptr<Gpu>, const std::string&>())
      .def("launch", &launch<Job>, WithoutGil())
      .def("launch", &launch<Reduction>, WithoutGil())
      .def("launch", &launch<Resampling>, WithoutGil());
}

}  // namespace
}  // namespace rdsmc

PYBIND11_MODULE(_core, module) {
  rdsmc::bind_jobs(module);
  rdsmc::bind_cpu(module);
  rdsmc::bind_cuda(module);
}
