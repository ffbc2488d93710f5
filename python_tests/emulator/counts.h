// Put in front of CUDA source that is built with calls for each load and store, this counts one
// warp's arithmetic and memory traffic. benchmarks/cuda/counts.py reads the counts.
//
// Global memory moves in sectors of 32 bytes. The threads' nth passes through one instruction since
// their last barrier count as one access, which moves each sector that any of them touches.
#pragma once

#include <unordered_map>
#include <unordered_set>

#include "thread.h"

#define UNCOUNTED __attribute__((no_sanitize("kernel-address")))

namespace counts {

using Word = unsigned long long;
struct Thread {
  Word operations, barriers;
  std::unordered_map<Word, Word> passes;
};
static Thread threads[32];
static std::unordered_set<Word> sectors;
static Word watched[16][2];
static int ranges;
static bool busy;  // the containers' own loads and stores come here too

UNCOUNTED inline Thread& own() { return threads[emulator::running->thread.x % 32]; }
UNCOUNTED __attribute__((noinline)) inline void operation() { ++own().operations; }

UNCOUNTED __attribute__((noinline)) inline void barrier() {
  busy = true;
  ++own().barriers;
  own().passes.clear();
  busy = false;
}

UNCOUNTED inline void access(Word address, Word instruction) {
  bool global = false;
  for (int i = 0; i < ranges; ++i) global |= address >= watched[i][0] && address < watched[i][1];
  if (busy || !global) return;
  busy = true;
  Word key = instruction;
  for (Word part : {own().barriers, own().passes[instruction]++, address / 32})
    key = (key ^ key >> 29) * 0x9E3779B97F4A7C15ull + part;
  sectors.insert(key);
  busy = false;
}

}  // namespace counts

#define COUNTED(kind)                                                                     \
  extern "C" UNCOUNTED void __asan_##kind##_noabort(counts::Word address) {               \
    counts::access(address, reinterpret_cast<counts::Word>(__builtin_return_address(0))); \
  }
COUNTED(load1);
COUNTED(load2);
COUNTED(load4);
COUNTED(load8);
COUNTED(load16);
COUNTED(loadN);
COUNTED(store1);
COUNTED(store2);
COUNTED(store4);
COUNTED(store8);
COUNTED(store16);
COUNTED(storeN);

extern "C" {
UNCOUNTED void __asan_handle_no_return() {}
UNCOUNTED void __asan_before_dynamic_init(const char*) {}
UNCOUNTED void __asan_after_dynamic_init() {}

UNCOUNTED void counts_watch(counts::Word begin, counts::Word bytes) {
  counts::watched[counts::ranges][0] = begin;
  counts::watched[counts::ranges++][1] = begin + bytes;
}

// The busiest thread's operations and the warp's sectors. It then starts again.
UNCOUNTED void counts_take(counts::Word* out) {
  counts::ranges = 0;
  out[0] = 0, out[1] = counts::sectors.size();
  for (counts::Thread& thread : counts::threads) {
    out[0] = thread.operations > out[0] ? thread.operations : out[0];
    thread = {};
  }
  counts::sectors.clear();
}
}
