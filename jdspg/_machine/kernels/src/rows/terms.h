// Sparse rows on a packed matrix of one block, as `_problem/terms.py` stores them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

#include "call.h"
#include "ranges.h"

namespace jdspg {

// A kernel's first four inputs: each term's row, position and value; and how many are in use.
template <class T>
class Terms {
 public:
  Terms(const Call& call, Index rows, Index length)
      : rows_(rows),
        length_(length),
        capacity_(call.inputs.at(0).size()),
        count_(std::clamp<Index>(call.scalar<std::int32_t>(3), 0, capacity_)),
        row_(call.input<std::int32_t>(0, capacity_)),
        position_(call.input<std::int32_t>(1, capacity_)),
        value_(call.input<T>(2, capacity_)) {}

  // Runs visit(row, position, value) on each term. A traced index may be out of range.
  template <class Visit>
  void for_each(Visit visit) const {
    for (Index t = 0; t < count_; ++t) {
      const Index row = row_[t], position = position_[t];
      if (0 <= row && row < rows_ && 0 <= position && position < length_)
        visit(row, position, value_[t]);
    }
  }

 private:
  Index rows_, length_, capacity_, count_;
  std::span<const std::int32_t> row_, position_;
  std::span<const T> value_;
};

}  // namespace jdspg
