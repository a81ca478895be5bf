// Picks the instruction set at run time.
#pragma once

#include <string>
#include <vector>

#include "cpu/api.h"

namespace dltmle {

// The builds that this processor can run, fastest first.
std::vector<std::string> instruction_sets();
// The fastest build, unless DLTMLE_ISA or select_instruction_set named another.
const Kernels& kernels();
void select_instruction_set(const std::string& name);

}  // namespace dltmle
