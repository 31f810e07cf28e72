// The part of Z on a working set, or some of its columns, with zeros to the end of each column's
// last cache line.
#pragma once

#include <cstdint>
#include <span>

#include "registers.h"

namespace jdspg::sweeps {

// The rows to allocate when a working set of this size has outgrown its room.
template <class T>
Index room_for(Index size) {
  return round_up(std::max<Index>(size + size / 2, 32), cache_line / sizeof(T));
}

template <class T>
class Gram : public View<T> {
  static constexpr Index line = cache_line / sizeof(T);
  using Indices = std::span<const std::int32_t>;

 public:
  // Z[rows, columns]. Those that it had before must come first, and are kept if `again`.
  template <class Width>
  [[gnu::always_inline]] void gather(Width width, View<T> Z, Indices rows, Indices columns,
                                     bool again) {
    const Index known = again ? height_ : 0, padded = round_up(std::ssize(rows), line),
                count = std::ssize(columns);
    Index j = again ? this->columns : 0;
    if (padded > storage_.rows || !storage_.rows)
      grow(round_up(known, line), j, room_for<T>(padded));
    static_cast<View<T>&>(*this) = storage_.part(0, 0, padded, count);
    height_ = std::ssize(rows);
    for (Index k = padded > round_up(known, line) ? 0 : j; k < count; ++k)
      ranges::fill(this->column(k).last(line), 0);
    for (Index k = 0; k < j && known < height_; ++k)
      take(width, Z.column(columns[k]), rows.subspan(known), this->column(k).subspan(known));
    // The widest instructions have a gather of their own.
    for (; !std::is_same_v<Width, jdspg::Width<64>> && j + 4 <= count; j += 4)
      take_four(Z, rows, columns, j);
    for (; j < count; ++j) take(width, Z.column(columns[j]), rows, this->column(j));
  }

 private:
  // Columns that go together share the loads of the rows' numbers, and their waits for memory.
  [[gnu::always_inline]] void take_four(View<T> Z, Indices rows, Indices columns, Index j) {
    const auto a = Z.column(columns[j]), b = Z.column(columns[j + 1]), c = Z.column(columns[j + 2]),
               d = Z.column(columns[j + 3]);
    const View<T> to = this->some_columns(j, 4);
    for (Index i = 0; i < std::ssize(rows); ++i) {
      const T values[] = {a[rows[i]], b[rows[i]], c[rows[i]], d[rows[i]]};
      for (Index q = 0; q < 4; ++q) to(i, q) = values[q];
    }
  }

  void grow(Index rows, Index columns, Index capacity) {
    Matrix<T> larger(capacity, capacity);
    copy(storage_.part(0, 0, rows, columns), larger);
    storage_ = std::move(larger);
  }

  Matrix<T> storage_;
  Index height_ = 0;
};

}  // namespace jdspg::sweeps
