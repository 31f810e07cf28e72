// Column-major matrices: a view, and one that owns its memory.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <span>

#include "call.h"
#include "ranges.h"

namespace jdspg {

constexpr Index cache_line = 64;

constexpr Index divide_up(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return divide_up(a, b) * b; }

template <class T>
struct View {
  T* data = nullptr;
  Index rows = 0, columns = 0, stride = 0;

  T& operator()(Index i, Index j) const { return data[i + j * stride]; }
  std::span<T> column(Index j) const { return {data + j * stride, static_cast<std::size_t>(rows)}; }

  View part(Index row, Index column, Index height, Index width) const {
    return {height && width ? &(*this)(row, column) : data, height, width, stride};
  }
  View some_rows(Index first, Index count) const { return part(first, 0, count, columns); }
  View some_columns(Index first, Index count) const { return part(0, first, rows, count); }
};

// A row-major n x n buffer, which this views as its transpose.
template <class T>
View<T> square(std::span<T> values, Index n) {
  return {values.data(), n, n, n};
}

// Memory aligned to a cache line, to be released by `std::free`.
void* allocate(Index bytes);

// Its entries start undefined. Each column starts on a cache line.
template <class T>
class Matrix : public View<T> {
 public:
  Matrix() = default;

  Matrix(Index rows, Index columns) {
    // With an odd number of lines to a column, the entries of a row fall in different cache sets.
    const Index per_line = cache_line / sizeof(T);
    const Index stride = (divide_up(rows, per_line) | 1) * per_line;
    memory_.reset(static_cast<T*>(allocate(stride * columns * sizeof(T))));
    static_cast<View<T>&>(*this) = {memory_.get(), rows, columns, stride};
  }

 private:
  struct Release {
    void operator()(T* memory) const { std::free(memory); }
  };
  std::unique_ptr<T, Release> memory_;
};

// A square one with zeros from the end of each column to the start of the next.
template <class T>
Matrix<T> padded_matrix(Index n) {
  Matrix<T> Z(n, n);
  for (Index j = 0; j < n; ++j) std::fill(&Z(n, j), &Z(0, j) + Z.stride, T(0));
  return Z;
}

template <class From, class To>
void copy(View<From> from, View<To> to) {
  for (Index j = 0; j < from.columns; ++j) ranges::copy(from.column(j), to.column(j).begin());
}

template <class T>
void copy_transposed(View<T> from, View<T> to) {
  constexpr Index tile = 16;
  for (Index first = 0; first < from.rows; first += tile) {
    const Index last = std::min(first + tile, from.rows);
    for (Index j = 0; j < from.columns; ++j)
      for (Index i = first; i < last; ++i) to(j, i) = from(i, j);
  }
}

}  // namespace jdspg
