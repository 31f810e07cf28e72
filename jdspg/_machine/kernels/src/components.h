// The connected components of a graph that is given edge by edge.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>
#include <vector>

#include "call.h"

namespace jdspg {

class Components {
 public:
  explicit Components(Index n) : parent_(n), count_(n) {
    std::iota(parent_.begin(), parent_.end(), 0);
  }

  Index count() const { return count_; }

  void join(Index i, Index j) {
    if (parent_[i] == parent_[j]) return;
    const std::int32_t a = root(i), b = root(j);
    parent_[std::max(a, b)] = std::min(a, b);
    count_ -= a != b;
  }

  // Each component's variables in increasing order; the largest component first.
  std::vector<std::vector<std::int32_t>> groups() {
    std::vector<std::vector<std::int32_t>> members(parent_.size());
    for (std::int32_t i = 0; i < std::ssize(parent_); ++i) members[root(i)].push_back(i);
    std::erase_if(members, [](const auto& group) { return group.empty(); });
    std::sort(members.begin(), members.end(),
              [](auto& a, auto& b) { return a.size() != b.size() ? a.size() > b.size() : a < b; });
    return members;
  }

 private:
  std::int32_t root(Index i) {
    while (parent_[i] != i) i = parent_[i] = parent_[parent_[i]];
    return parent_[i];
  }

  std::vector<std::int32_t> parent_;
  Index count_;
};

}  // namespace jdspg
