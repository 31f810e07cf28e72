// The way in from compiled code.
#pragma once

namespace jdspg {

// The address of the one handler of XLA's foreign function interface, which runs any kernel.
void* xla_handler();

}  // namespace jdspg
