#include "sparse.h"

#include <algorithm>
#include <cstdint>
#include <vector>

#include "dense.h"
#include "processor.h"
#include "threads.h"
#include "vector.h"

namespace jdspg {
namespace {

// With a larger share of entries that are not zero, the BLAS is faster.
double sparse_share(Index n) { return std::min(0.5, n / 800.0); }

// A panel has as many rows as these registers hold, so a column of a product is summed in them.
constexpr int registers = 8;
// So much of a panel stays in the first-level cache. Taking it in such pieces pays if each meets
// this many entries in a column of X.
constexpr Index cached_bytes = 24 * 1024, fewest_entries = 6;

// The entries of some rows that are not zero, column by column.
template <class T>
struct Band {
  Index depth = 0;  // the number of rows
  std::vector<Index> starts{0};
  std::vector<std::int32_t> rows;
  std::vector<T> values;

  void read(View<T> X) {
    depth = X.rows;
    std::vector<Flag> flags(round_up(depth, 8));
    for (Index j = 0; j < X.columns; ++j) {
      const std::span<T> column = X.column(j);
      ranges::transform(column, flags.data(), [](T entry) { return entry != 0; });
      append_flagged(flags, rows);
      for (Index k = starts[j]; k < std::ssize(rows); ++k) values.push_back(column[rows[k]]);
      starts.push_back(std::ssize(rows));
    }
  }

  // result += panel times this, for as many columns as `result` has.
  template <int Bytes>
  void add_product(Width<Bytes>, View<T> panel, View<T> result) const {
    using R = Register<T, Bytes>;
    for (Index j = 0; j < result.columns; ++j) {
      typename R::Type sums[registers];
      for (int h = 0; h < registers; ++h) sums[h] = R::at(result(h * R::lanes, j));
      for (Index k = starts[j]; k < starts[j + 1]; ++k) {
        T* column = panel.data + rows[k] * registers * R::lanes;
        for (int h = 0; h < registers; ++h) sums[h] += values[k] * R::at(column[h * R::lanes]);
      }
      for (int h = 0; h < registers; ++h) R::at(result(h * R::lanes, j)) = sums[h];
    }
  }
};

// Zeros, with no gap between the columns.
template <class T>
struct Panel : View<T> {
  Matrix<T> memory;

  Panel(Index rows, Index columns) : memory(rows * columns, 1) {
    ranges::fill(memory.column(0), 0);
    static_cast<View<T>&>(*this) = {memory.data, rows, columns, rows};
  }
};

template <class T>
Panel<T> multiply(View<T> A, const std::vector<Band<T>>& X, Index height, Index columns) {
  Panel<T> panel(height, A.columns), result(height, columns);
  copy(A, panel);
  vectorized([&]<int Bytes>(Width<Bytes> width) {
    Index first = 0;
    for (const Band<T>& band : X) {
      band.add_product(width, panel.some_columns(first, band.depth), result);
      first += band.depth;
    }
  });
  return result;
}

template <class T>
double share_of_entries(View<T> X) {
  return vectorized([&] {
    double entries = 0;
    for (Index j = 0; j < X.columns; ++j)
      entries += X.rows - std::count(&X(0, j), &X(0, j) + X.rows, T{0});
    return entries / X.rows / X.columns;
  });
}

}  // namespace

template <class T>
bool sandwich_if_sparse(View<T> X, View<T> V) {
  const Index n = X.rows;
  const double share = share_of_entries(X);
  if (share > sparse_share(n)) return false;
  const Index bytes = vectorized([]<int Bytes>(Width<Bytes>) { return registers * Bytes; });
  const Index height = bytes / sizeof(T), cached = cached_bytes / bytes;
  const Index depth = share * cached >= fewest_entries ? cached : n;
  std::vector<Band<T>> bands(divide_up(n, depth));
  parallel_ranges(n, depth, 2.0 * n * n, [&](Index first, Index count) {
    vectorized([&] { bands[first / depth].read(X.some_rows(first, count)); });
  });

  const double operations = 2 * share * n * n * n;
  const Matrix<T> half(n, n);
  mirror(V);
  parallel_ranges(n, height, operations, [&](Index first, Index count) {
    const Panel<T> rows = multiply(V.some_rows(first, count), bands, height, n);
    copy_transposed(rows.some_rows(0, count), half.some_columns(first, count));
  });
  parallel_ranges(n, height, operations, [&](Index first, Index count) {
    const Panel<T> rows = multiply(half.some_rows(first, count), bands, height, first + count);
    copy(rows.some_rows(0, count), V.part(first, 0, count, first + count));
  });
  return true;
}

template bool sandwich_if_sparse(View<float>, View<float>);
template bool sandwich_if_sparse(View<double>, View<double>);

}  // namespace jdspg
