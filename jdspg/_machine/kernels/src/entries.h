// Entries of a matrix that a kernel finds, in a number that its caller cannot know.
#pragma once

#include <vector>

#include "call.h"

namespace jdspg {

struct Entry {
  std::int32_t row, column;
  double value;
};

// Fills the outputs from `first` on: rows, columns and values as far as there is room, and the
// number of all.
inline void store_entries(const Call& call, Index first,
                          const std::vector<std::vector<Entry>>& lists) {
  const Index room = call.outputs.at(first).size();
  const auto rows = call.output<std::int32_t>(first, room),
             columns = call.output<std::int32_t>(first + 1, room);
  const auto values = call.output<double>(first + 2, room);
  Index count = 0;
  for (const auto& list : lists) {
    for (const auto [row, column, value] : list) {
      if (count < room) rows[count] = row, columns[count] = column, values[count] = value;
      ++count;
    }
  }
  call.output<double>(first + 3, 1)[0] = count;
}

}  // namespace jdspg
