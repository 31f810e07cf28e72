// Algorithms on whole ranges. libc++ has had those of std::ranges only since version 16.
#pragma once

#include <algorithm>
#include <functional>
#include <iterator>

namespace jdspg::ranges {

template <class Range, class T>
[[gnu::always_inline]] inline void fill(Range&& range, const T& value) {
  std::fill(std::begin(range), std::end(range), value);
}

template <class Range, class Output>
[[gnu::always_inline]] inline Output copy(const Range& range, Output to) {
  return std::copy(std::begin(range), std::end(range), to);
}

template <class Range, class Output, class Function>
[[gnu::always_inline]] inline void transform(const Range& range, Output to, Function function) {
  for (const auto& item : range) *to++ = function(item);
}

template <class Range, class Condition>
bool all_of(const Range& range, Condition condition) {
  return std::all_of(std::begin(range), std::end(range),
                     [&](const auto& item) { return std::invoke(condition, item); });
}

}  // namespace jdspg::ranges
