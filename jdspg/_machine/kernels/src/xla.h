// The way in from compiled code.
#pragma once

#include <functional>
#include <span>
#include <string>
#include <string_view>

namespace jdspg {

// The address of the handler of XLA's foreign function interface that runs any kernel.
void* xla_handler();

// Takes a task's description, and the memory of its operands and then of its results. It returns
// the message of an error, or nothing.
using Host = std::function<std::string(std::string_view, std::span<const std::span<char>>)>;

// The address of the handler that passes its calls on to `host`; see `runtime/hosted.py`.
void* xla_handler_for(Host host);

}  // namespace jdspg
