// Each CUDA thread is a fiber, which runs alone until its next barrier. They are resumed in a shuffled order, and
// shared memory starts as NaN, so a kernel that relies on either gives a wrong answer. Of blocks that run at once, each
// goes as far ahead as it can.
//
// ThreadSanitizer is told that nothing orders the fibers but their barriers, so it reports a missing one even where
// this run's order happened to do no harm.
#undef _FORTIFY_SOURCE  // whose longjmp refuses to change stacks
#include "block.h"

#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cstring>
#include <deque>
#include <memory>
#include <numeric>
#include <vector>

#if defined(__SANITIZE_THREAD__)
#include <sanitizer/tsan_interface.h>
#elif defined(__SANITIZE_ADDRESS__)
#include <sanitizer/common_interface_defs.h>
#endif

// For the fibers' own book-keeping, which the switches order.
#define UNWATCHED __attribute__((no_sanitize("thread"), noinline))

namespace emulator {
namespace {

constexpr size_t kStackBytes = 128 * 1024;

struct Copy {
  void* to;
  const void* from;
  size_t bytes;
};

struct Fiber {
  ucontext_t context;
  jmp_buf left_at;
  bool has_run;
  const void* stack;
  size_t stack_bytes;
  void* identity;    // ThreadSanitizer's
  const char* file;  // of the barrier that it waits at, or null once it has returned
  int line;
  bool is_asleep;  // until other blocks have run
  std::vector<Copy> copies;
};

struct Block {
  dim3 place;
  std::unique_ptr<char[]> shared;
  std::deque<Fiber> fibers;
  std::vector<unsigned> waiting;  // the threads that have yet to come to the end of this phase
  // Phases take two gates in turn, so that a thread which has run ahead cannot vouch for what it did after the barrier.
  char gates[2];
  unsigned phase = 0;
};

Fiber host;
std::deque<Block> blocks;  // they and their fibers serve one launch after another
const std::function<void()>* body;
Place current;
Block* block;
Fiber* running;

UNWATCHED void arrive([[maybe_unused]] unsigned at) {
#ifdef __SANITIZE_THREAD__
  __tsan_release(&block->gates[at % 2]);
#endif
}

UNWATCHED void depart([[maybe_unused]] unsigned at) {
#ifdef __SANITIZE_THREAD__
  __tsan_acquire(&block->gates[at % 2]);
#endif
}

// On a fiber, AddressSanitizer says which stack it came from.
UNWATCHED void finish_switch([[maybe_unused]] void* fake_stack, [[maybe_unused]] bool on_host) {
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_finish_switch_fiber(fake_stack, on_host ? nullptr : &host.stack, on_host ? nullptr : &host.stack_bytes);
#endif
}

UNWATCHED void switch_between(Fiber& from, Fiber& to) {
  void* fake_stack = nullptr;
#if defined(__SANITIZE_THREAD__)
  if (&from == &host) host.identity = __tsan_get_current_fiber();
  __tsan_switch_to_fiber(to.identity, __tsan_switch_to_fiber_no_sync);
#elif defined(__SANITIZE_ADDRESS__)
  __sanitizer_start_switch_fiber(&fake_stack, to.stack, to.stack_bytes);
#endif
#if defined(__SANITIZE_THREAD__) || defined(__SANITIZE_ADDRESS__)
  swapcontext(&from.context, &to.context);
#else
  // swapcontext makes a system call, which would take most of the time. The sanitizers cannot follow these jumps.
  from.has_run = true;
  if (_setjmp(from.left_at)) return;
  if (to.has_run) _longjmp(to.left_at, 1);
  setcontext(&to.context);
#endif
  finish_switch(fake_stack, &from == &host);
}

UNWATCHED void serve() {
  finish_switch(nullptr, false);
  depart(block->phase - 1);
  for (;;) {
    (*body)();
    barrier(nullptr, 0);
  }
}

UNWATCHED void start(Fiber& fiber) {
  if (!fiber.stack) fiber.stack = new char[kStackBytes], fiber.stack_bytes = kStackBytes;
  getcontext(&fiber.context);
  fiber.context.uc_stack.ss_sp = const_cast<void*>(fiber.stack), fiber.context.uc_stack.ss_size = kStackBytes;
  makecontext(&fiber.context, serve, 0);
  fiber.file = nullptr, fiber.line = 0, fiber.has_run = fiber.is_asleep = false;
  fiber.copies.clear();
#ifdef __SANITIZE_THREAD__
  fiber.identity = __tsan_create_fiber(0);
#endif
}

UNWATCHED std::vector<Copy>& own_copies() { return running->copies; }

UNWATCHED void begin_phase(unsigned threads, std::mt19937& order) {
  ++block->phase;
  block->waiting.resize(threads);
  std::iota(block->waiting.begin(), block->waiting.end(), 0);
  std::shuffle(block->waiting.begin(), block->waiting.end(), order);
}

UNWATCHED void begin_block(dim3 place, unsigned threads, size_t shared_bytes, std::mt19937& order) {
  block->place = place, block->shared.reset(new char[shared_bytes]);
  std::memset(block->shared.get(), 0xFF, shared_bytes);
  if (block->fibers.size() < threads) block->fibers.resize(threads);
  for (unsigned number = 0; number < threads; ++number) {
    Fiber& own = block->fibers[number];
    if (!own.stack || own.file || own.is_asleep) start(own);  // new, or left by a launch that failed
  }
  arrive(block->phase);
  begin_phase(threads, order);
}

enum class Outcome { kFinished, kWentOn, kStillWaits, kCameApart };

// Runs the block until it ends, or waits for another.
UNWATCHED Outcome advance(unsigned threads, std::mt19937& order) {
  current.block = block->place;
  for (Outcome so_far = Outcome::kStillWaits;; so_far = Outcome::kWentOn) {
    size_t asleep = 0;
    for (unsigned number : block->waiting) {
      current.thread = number, running = &block->fibers[number];
      switch_between(host, *running);
      if (running->is_asleep) block->waiting[asleep++] = number;
    }
    block->waiting.resize(asleep);
    if (asleep) return so_far;
    const Fiber& first = block->fibers[0];
    for (unsigned number = 0; number < threads; ++number) {
      const Fiber& own = block->fibers[number];
      if (own.file != first.file || own.line != first.line) return Outcome::kCameApart;
    }
    if (!first.file) return Outcome::kFinished;
    begin_phase(threads, order);
  }
}

}  // namespace

UNWATCHED Place place() { return current; }
UNWATCHED void* shared_memory() { return block->shared.get(); }

UNWATCHED void barrier(const char* file, int line) {
  running->file = file, running->line = line;
  arrive(block->phase);
  switch_between(*running, host);
  depart(block->phase - 1);
}

UNWATCHED void let_other_blocks_run() {
  running->is_asleep = true;
  switch_between(*running, host);
  running->is_asleep = false;
}

void start_copy(void* to, const void* from, size_t bytes) {
  std::memset(to, 0xFF, bytes);
  own_copies().push_back({to, from, bytes});
}

void finish_copies() {
  for (const Copy& copy : own_copies()) std::memcpy(copy.to, copy.from, copy.bytes);
  own_copies().clear();
}

UNWATCHED bool run_blocks(const std::function<void()>& thread, const std::vector<dim3>& places, dim3 grid,
                          unsigned threads, size_t shared_bytes, std::mt19937& order) {
  body = &thread, current.grid = grid;
  if (blocks.size() < places.size()) blocks.resize(places.size());
  std::vector<Block*> live;
  for (const dim3& place : places) {
    live.push_back(block = &blocks[live.size()]);
    begin_block(place, threads, shared_bytes, order);
  }
  bool is_sound = true;
  while (is_sound && !live.empty()) {
    std::shuffle(live.begin(), live.end(), order);
    size_t left = 0, waiting = 0;
    for (Block* own : live) {
      block = own;
      const Outcome outcome = advance(threads, order);
      if (outcome != Outcome::kFinished) live[left++] = own;
      waiting += outcome == Outcome::kStillWaits, is_sound &= outcome != Outcome::kCameApart;
    }
    is_sound &= waiting < live.size();
    live.resize(left);
  }
  for (size_t i = 0; i < places.size(); ++i) block = &blocks[i], depart(block->phase);
  return is_sound;
}

}  // namespace emulator
