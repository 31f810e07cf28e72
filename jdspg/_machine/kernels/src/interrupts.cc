// A flag for each call, by which Python tells its compiled code to stop.
#include <array>
#include <atomic>

#include "kernels.h"

namespace jdspg::kernels {
namespace {

// Calls are numbered from 1. A slot holds the last of its numbers to be interrupted.
std::array<std::atomic<std::int32_t>, 256> slots;

std::atomic<std::int32_t>& slot(std::int32_t number) {
  return slots[static_cast<std::uint32_t>(number) % slots.size()];
}

}  // namespace

void interrupt(const Call& call) {
  const auto number = call.scalar<std::int32_t>(0);
  slot(number) = number;
}

void interrupted(const Call& call) {
  const auto number = call.scalar<std::int32_t>(0);
  call.output<Flag>(0, 1)[0] = slot(number) == number;
}

}  // namespace jdspg::kernels
