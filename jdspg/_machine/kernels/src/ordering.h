// An elimination order by approximate minimum degree (Amestoy, Davis and Duff 1996).
#pragma once

#include <cstdint>
#include <span>

#include "call.h"

namespace jdspg {

// For a graph as CSR. False once the factor is seen to have more than `most` entries.
bool minimum_degree(std::span<const std::int32_t> starts, std::span<const std::int32_t> neighbours,
                    double most, std::span<std::int32_t> order, const Call& call);

}  // namespace jdspg
