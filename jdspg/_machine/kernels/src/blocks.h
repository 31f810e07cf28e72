// Block-diagonal symmetric matrices, packed as `_machine/linalg/layout.py` describes: the n
// diagonal entries, then each block's entries below its diagonal, column by column, then padding.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>
#include <vector>

#include "matrix.h"
#include "processor.h"
#include "threads.h"

namespace jdspg {

struct Block {
  std::span<const std::int32_t> variables;
  Index first;     // the number of variables in earlier blocks
  Index position;  // where its off-diagonal entries start

  Index size() const { return std::ssize(variables); }

  // Where the entries of column j below the diagonal start.
  Index start(Index j) const { return position + j * size() - j * (j + 1) / 2; }

  // This block's vectors, in a basis for all n variables.
  template <class T>
  View<T> basis(std::span<T> all, Index n) const {
    return square(all, n).part(first, first, size(), size());
  }

  template <class Visit>
  void for_each_column(Visit visit) const {
    parallel_ranges(size(), 64, 1.0 * size() * size(), [&](Index start, Index count) {
      for (Index j = start; j < start + count; ++j) visit(j);
    });
  }

  // Runs visit(entry, position) on the lower triangle of `matrix`, with each packed position.
  template <class Work, class Visit>
  void for_each_entry(View<Work> matrix, Visit visit) const {
    for_each_column([&](Index j) {
      visit(matrix(j, j), variables[j]);
      vectorized([=, column = matrix.column(j), offset = start(j) - j - 1] {
#pragma omp simd
        for (Index i = j + 1; i < matrix.rows; ++i) visit(column[i], offset + i);
      });
    });
  }

  // The lower triangle with the entries value(position), in the type `Work`.
  template <class Work, class Value>
  Matrix<Work> tabulate(Value value) const {
    Matrix<Work> matrix(size(), size());
    for_each_entry(matrix, [=](Work& entry, Index k) { entry = static_cast<Work>(value(k)); });
    return matrix;
  }

  template <class Work, class T>
  Matrix<Work> unpack(std::span<const T> packed) const {
    return tabulate<Work>([=](Index k) { return packed[k]; });
  }

  template <class Work, class T>
  void pack(View<Work> matrix, std::span<T> packed, T factor = 1) const {
    for_each_entry(matrix,
                   [=](Work entry, Index k) { packed[k] = factor * static_cast<T>(entry); });
  }
};

// A kernel's first two inputs: the variables, block after block; and the blocks' sizes, then zeros.
struct Layout {
  Index n, length, used;  // the variables, and the packed entries with and without padding
  std::vector<Block> blocks;

  explicit Layout(const Call& call)
      : n(call.inputs.at(0).size()), length(n * (n + 1) / 2), used(n) {
    const auto order = call.input<std::int32_t>(0, n);
    require(ranges::all_of(order, [&](Index i) { return 0 <= i && i < n; }),
            "a layout names a variable that does not exist");
    Index first = 0;
    for (Index size : call.input<std::int32_t>(1, n)) {
      if (first == n) break;
      require(0 < size && size <= n - first, "a layout's blocks do not cover its variables");
      blocks.push_back({order.subspan(first, size), first, used});
      first += size;
      used += size * (size - 1) / 2;
    }
  }

  template <class T>
  std::span<const T> input(const Call& call, Index k) const {
    return call.input<T>(k, length);
  }

  // A packed result, with its padding filled.
  template <class T>
  std::span<T> output(const Call& call, Index k, T padding = 0) const {
    const auto packed = call.output<T>(k, length);
    ranges::fill(packed.subspan(used), padding);
    return packed;
  }
};

}  // namespace jdspg
