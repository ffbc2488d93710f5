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

void sync_block();
// Waits for the whole warp, then returns the value that lane `source` gave.
unsigned long long exchange(unsigned mask, unsigned long long value, int source);

template <class Argument>
void call(void (*kernel)(Argument), void* argument) {
  kernel(*static_cast<Argument*>(argument));
}

}  // namespace emulator
