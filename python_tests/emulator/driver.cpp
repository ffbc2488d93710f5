// The part of libcuda that rdsmc_ext calls. A module image is the path of a host library.
//
// Each CUDA thread is a fiber, which runs until it finishes or must wait. They are taken forward,
// backward or shuffled, so a kernel that lacks a barrier gives different answers.
#include <dlfcn.h>
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdint>
#include <memory>
#include <mutex>
#include <numeric>
#include <random>
#include <string>
#include <vector>

#include "thread.h"

namespace emulator {

const Place* running;

namespace {

enum Status {
  kSuccess,
  kInvalidValue,
  kNoDevice = 101,
  kBadImage = 200,
  kNoContext,
  kNotFound = 500,
  kLaunchFailed = 719
};
enum class State { kReady, kAtBlockBarrier, kAtWarpBarrier, kDone };
enum Order { kForward, kBackward, kShuffled };
constexpr int kWarp = 32, kMostThreads = 1024, kStackBytes = 1 << 18;

struct Fiber {
  Place place;
  State state;
  jmp_buf resume;
  unsigned long long given, taken;
  int source;
  std::unique_ptr<char[]> stack;
};

std::mutex lock;
Fiber fibers[kMostThreads], *current;
jmp_buf scheduler;
void (*kernel)(void*);
void* argument;
bool direct, misused;
int order, primary_context, architecture = 89, failure;
long long launches, queries;
void* last_stream;
thread_local std::vector<void*> contexts;
std::mt19937 shuffler(1);

void wait(State state) {
  if (direct) {
    misused = true;
    return;
  }
  current->state = state;
  if (!_setjmp(current->resume)) _longjmp(scheduler, 1);
}

// A fiber is made once and runs kernel after kernel. It switches by _longjmp, because
// swapcontext makes a system call each time.
void run_fiber() {
  for (;;) {
    wait(State::kDone);
    kernel(argument);
  }
}

void create(Fiber& fiber) {
  ucontext_t context;
  fiber.stack.reset(new char[kStackBytes]);
  getcontext(&context);
  context.uc_stack.ss_sp = fiber.stack.get();
  context.uc_stack.ss_size = kStackBytes;
  makecontext(&context, run_fiber, 0);
  current = &fiber;
  if (!_setjmp(scheduler)) setcontext(&context);
}

__attribute__((noinline)) void resume(Fiber& fiber) {
  current = &fiber;
  running = &fiber.place;
  if (!_setjmp(scheduler)) _longjmp(current->resume, 1);
}

std::vector<unsigned> in_order(unsigned count) {
  std::vector<unsigned> sequence(count);
  std::iota(sequence.begin(), sequence.end(), 0);
  if (order == kBackward) std::reverse(sequence.begin(), sequence.end());
  if (order == kShuffled) std::shuffle(sequence.begin(), sequence.end(), shuffler);
  return sequence;
}

bool all_at(const Fiber* first, unsigned count, State state) {
  return std::all_of(first, first + count,
                     [&](const Fiber& fiber) { return fiber.state == state; });
}

// One warp gets as far ahead of the others as it can.
void run_warp(Fiber* warp) {
  for (;;) {
    for (unsigned lane : in_order(kWarp)) {
      if (warp[lane].state == State::kReady) resume(warp[lane]);
    }
    if (!all_at(warp, kWarp, State::kAtWarpBarrier)) return;
    for (int lane = 0; lane < kWarp; ++lane) {
      warp[lane].taken = warp[warp[lane].source].given;
      warp[lane].state = State::kReady;
    }
  }
}

// False if some threads wait at a barrier that the others never reach.
bool run_block(unsigned block, unsigned threads) {
  for (unsigned i : in_order(threads)) {
    Fiber& fiber = fibers[i];
    fiber.place = {{i}, {block}, {threads}};
    if (direct) {
      running = &fiber.place;
      kernel(argument);
      continue;
    }
    if (!fiber.stack || fiber.state != State::kDone) create(fiber);
    fiber.state = State::kReady;
  }
  while (!direct) {
    for (unsigned warp : in_order(threads / kWarp)) run_warp(fibers + warp * kWarp);
    if (!all_at(fibers, threads, State::kAtBlockBarrier))
      return all_at(fibers, threads, State::kDone);
    for (unsigned i = 0; i < threads; ++i) fibers[i].state = State::kReady;
  }
  return true;
}

bool has_context() { return !contexts.empty() && contexts.back() == &primary_context; }

}  // namespace

void sync_block() { wait(State::kAtBlockBarrier); }

unsigned long long exchange(unsigned mask, unsigned long long value, int source) {
  misused |= mask != 0xffffffffu;
  if (direct) return misused = true;
  current->given = value;
  current->source = source;
  wait(State::kAtWarpBarrier);
  return current->taken;
}

extern "C" {

int cuInit(unsigned) { return kSuccess; }
int cuGetErrorString(int, const char** text) {
  return *text = "reported by the emulator", kSuccess;
}
int cuDeviceGet(int* device, int ordinal) {
  return (*device = ordinal) == 0 ? kSuccess : kNoDevice;
}
int cuDevicePrimaryCtxRetain(void** context, int) { return *context = &primary_context, kSuccess; }
int cuDevicePrimaryCtxRelease_v2(int) { return kSuccess; }
int cuCtxPushCurrent_v2(void* context) { return contexts.push_back(context), kSuccess; }
int cuCtxSynchronize() { return kSuccess; }
int cuModuleUnload(void* module) { return dlclose(module) ? kInvalidValue : kSuccess; }
int cuStreamQuery(void*) { return ++queries, has_context() ? kSuccess : kNoContext; }

int cuCtxPopCurrent_v2(void** context) {
  *context = contexts.back();
  contexts.pop_back();
  return kSuccess;
}

int cuDeviceGetAttribute(int* value, int attribute, int) {
  *value = attribute == 75 ? architecture / 10 : architecture % 10;
  return attribute == 75 || attribute == 76 ? kSuccess : kInvalidValue;
}

int cuModuleLoadData(void** module, const char* image) {
  if (!has_context()) return kNoContext;
  return (*module = image[0] == '/' ? dlopen(image, RTLD_NOW | RTLD_LOCAL) : nullptr) ? kSuccess
                                                                                      : kBadImage;
}

int cuModuleGetFunction(void** function, void* module, const char* name) {
  return (*function = dlsym(module, (std::string("call_") + name).c_str())) ? kSuccess : kNotFound;
}

int cuLaunchKernel(void (*function)(void*), unsigned blocks, unsigned y, unsigned z,
                   unsigned threads, unsigned block_y, unsigned block_z, unsigned shared,
                   void* stream, void** arguments, void** extra) {
  const std::lock_guard<std::mutex> guard(lock);
  if (!has_context()) return kNoContext;
  if (y * z * block_y * block_z != 1 || shared || extra || threads % kWarp ||
      threads > kMostThreads)
    return kInvalidValue;
  if (failure) return failure;
  ++launches;
  last_stream = stream;
  kernel = function;
  argument = arguments[0];
  misused = false;
  // Fibers are slow. Chains of one thread never wait, which `wait` checks, so they need none.
  Dl_info symbol;
  dladdr(reinterpret_cast<void*>(function), &symbol);
  const std::string name = symbol.dli_sname;
  void* module = dlopen(symbol.dli_fname, RTLD_NOW | RTLD_NOLOAD);
  direct = (name.find("rdsmc_ais") != name.npos || name.find("advance") != name.npos) &&
           !dlsym(module, "emulator_chains_wait");
  dlclose(module);
  for (unsigned block : in_order(blocks)) {
    if (!run_block(block, threads) || misused) return kLaunchFailed;
  }
  return kSuccess;
}

long long emulator_operations[kWarp];  // by lane, for source that is built to count them
void emulator_set_order(int value) { order = value; }
void emulator_set_failure(int status) { failure = status; }
long long emulator_launches() { return launches; }
long long emulator_queries() { return queries; }
long long emulator_last_stream() { return reinterpret_cast<std::intptr_t>(last_stream); }
long long emulator_open_contexts() { return contexts.size(); }

}  // extern "C"
}  // namespace emulator
