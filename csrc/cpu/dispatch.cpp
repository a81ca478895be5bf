#include "cpu/dispatch.h"

#include <atomic>
#include <cstdlib>
#include <stdexcept>

namespace dltmle {

#define DLTMLE_DECLARE(set)     \
  namespace set {               \
  extern const Kernels kernels; \
  }
DLTMLE_DECLARE(avx512)
DLTMLE_DECLARE(avx2)
DLTMLE_DECLARE(neon)
DLTMLE_DECLARE(portable)
DLTMLE_DECLARE(portable16)

namespace {

std::vector<const Kernels*> runnable() {
  std::vector<const Kernels*> found;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
    found.push_back(&avx512::kernels);
  }
  if (avx2) found.push_back(&avx2::kernels);
#elif defined(__aarch64__)
  found.push_back(&neon::kernels);
#endif
  found.push_back(&portable::kernels);
#ifdef DLTMLE_PORTABLE16
  found.push_back(&portable16::kernels);
#endif
  return found;
}

const Kernels* named(const std::string& name) {
  std::string choices;
  for (const Kernels* candidate : runnable()) {
    if (name == candidate->name) return candidate;
    choices += (choices.empty() ? "" : ", ") + std::string(candidate->name);
  }
  throw std::invalid_argument("the instruction set '" + name +
                              "' cannot run here. Set DLTMLE_ISA to one of: " + choices);
}

std::atomic<const Kernels*> selected{nullptr};

}  // namespace

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const Kernels* candidate : runnable()) names.emplace_back(candidate->name);
  return names;
}

const Kernels& kernels() {
  if (!selected) {
    const char* forced = std::getenv("DLTMLE_ISA");
    selected = forced && *forced ? named(forced) : runnable().front();
  }
  return *selected;
}

void select_instruction_set(const std::string& name) { selected = named(name); }

}  // namespace dltmle
