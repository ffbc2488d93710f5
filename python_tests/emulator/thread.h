// What a running CUDA thread can see of the emulator.
#pragma once

namespace emulator {

struct Index {
  unsigned x;
};
struct Place {
  Index thread, block, block_size;
};

extern const Place* running;

// From a host address to the simulated device's, or back. The host cannot follow the device's.
inline void* across(const void* address) {
  return reinterpret_cast<void*>(reinterpret_cast<unsigned long long>(address) ^ 1ull << 60);
}

void sync_block();
// Waits for the whole warp, then returns the value that lane `source` gave.
unsigned long long exchange(unsigned mask, unsigned long long value, int source);

template <class Argument>
void call(void (*kernel)(Argument), void* argument) {
  kernel(*static_cast<Argument*>(argument));
}

}  // namespace emulator
