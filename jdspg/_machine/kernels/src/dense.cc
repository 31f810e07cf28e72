#include "dense.h"

#include <cmath>
#include <limits>

#include "lapack.h"
#include "processor.h"
#include "threads.h"
#include "vector.h"

namespace jdspg {
namespace {

constexpr double failure = -std::numeric_limits<double>::infinity();
// The rows of a panel in one task.
constexpr Index panel_rows = 128;

// The pivots in one step: at most a strip. Their own factorisation is serial and slow.
Index pivot_count(Index n) { return n < 700 ? 64 : n < 2500 ? 128 : 256; }

template <class T>
double factor_tile(View<T> A) {
  if (!lapack::potrf(A)) return failure;
  double sum = 0;
  for (Index i = 0; i < A.rows; ++i) sum += 2 * std::log(double{A(i, i)});
  return std::isfinite(sum) ? sum : failure;
}

// A -= P P' in the columns [first, first + width), from the diagonal down to row `end`.
template <class T>
void update_strip(View<T> A, View<T> P, Index first, Index width, Index end) {
  const Index below = first + width;
  lapack::syrk(P.some_rows(first, width), A.part(first, first, width, width));
  lapack::gemm(-1, P.some_rows(below, end - below), 'N', P.some_rows(first, width), 'T', 1,
               A.part(below, first, end - below, width));
}

}  // namespace

// OpenBLAS's trsm runs at a quarter of the speed of its gemm, so halve the problem
// until nearly all of it is a product.
template <class T>
void substitute(View<T> L, View<T> B) {
  const Index n = L.rows, half = round_up(n / 2, 8);
  if (n <= 16) {
    return vectorized([&] {
      for (Index j = 0; j < n; ++j) {
        add_combination(
            B.column(j), j, [&](Index k) { return B.column(k); },
            [&](Index k) { return -L(j, k); });
        const T inverse = 1 / L(j, j);
        for (T& entry : B.column(j)) entry *= inverse;
      }
    });
  }
  const View<T> left = B.some_columns(0, half), right = B.some_columns(half, n - half);
  substitute(L.part(0, 0, half, half), left);
  lapack::gemm(-1, left, 'N', L.part(half, 0, n - half, half), 'T', 1, right);
  substitute(L.part(half, half, n - half, n - half), right);
}

template <class T>
double cholesky(View<T> A) {
  const Index width = strip_width<T>(A.rows), height = pivot_count(A.rows);
  Index pivots = std::min(height, A.rows);
  double logdet = factor_tile(A.part(0, 0, pivots, pivots));
  while (pivots < A.rows && logdet != failure) {
    const Index rest = A.rows - pivots;
    const View<T> L = A.part(0, 0, pivots, pivots), P = A.part(pivots, 0, rest, pivots);
    parallel_ranges(rest, panel_rows, 1.0 * rest * pivots * pivots,
                    [&](Index first, Index count) { substitute(L, P.some_rows(first, count)); });
    A = A.part(pivots, pivots, rest, rest);
    const Index next = std::min(height, rest);
    // The first task goes on to the next pivots, so that no thread waits for them.
    parallel_ranges(rest, width, 1.0 * rest * rest * pivots, [&](Index first, Index count) {
      update_strip(A, P, first, count, rest);
      if (first == 0) logdet += factor_tile(A.part(0, 0, next, next));
    });
    pivots = next;
  }
  return logdet;
}

// Eliminate each tile K of pivots from all other rows and columns R, earlier ones included:
//
//     A_KK = L L',  P = A_RK inv(L)';    A_RR -= P P',  A_RK = P inv(L),  A_KK = -inv(A_KK).
//
// After the last tile A holds -inv(A). These are the operations of a Cholesky factorisation, its
// inverse and their product, in one pass whose steps are all the same size.
template <class T>
double invert_and_negate(View<T> A) {
  const Index n = A.rows, height = std::min(n, pivot_count(n)), width = strip_width<T>(n);
  const Matrix<T> panel(height < n ? n : 0, height), root(height, height);
  double logdet = 0;
  // Leaves L in the tile at `first`, and inv(L)' in `root`.
  const auto factor = [&](Index first) {
    const Index count = std::min(height, n - first);
    const View<T> L = A.part(first, first, count, count), U = root.part(0, 0, count, count);
    if ((logdet += factor_tile(L)) == failure) return;
    for (Index j = 0; j < count; ++j) {
      ranges::fill(U.column(j), 0);
      U(j, j) = 1;
    }
    substitute(L, U);
  };
  factor(0);
  for (Index before = 0; before < n && logdet != failure; before += height) {
    const Index pivots = std::min(height, n - before), after = before + pivots;
    const View<T> L = A.part(before, before, pivots, pivots), U = root.part(0, 0, pivots, pivots);
    const View<T> P = panel.some_columns(0, pivots);
    // Ranges of the other rows or columns; those after the pivots come first.
    const auto around_pivots = [&](Index length, double operations, auto task) {
      const Index later = divide_up(n - after, length);
      parallel_for(later + divide_up(before, length), operations, [&](Index k) {
        const Index first = k < later ? after + k * length : (k - later) * length;
        task(first, std::min(length, (k < later ? n : before) - first));
      });
    };
    around_pivots(panel_rows, 3.0 * n * pivots * pivots, [&](Index first, Index count) {
      const View<T> rows = P.some_rows(first, count);
      const View<T> below = A.part(first, before, count, pivots),
                    left = A.part(before, first, pivots, count);
      first >= after ? copy(below, rows) : copy_transposed(left, rows);
      substitute(L, rows);
      first >= after ? lapack::gemm(1, rows, 'N', U, 'T', 0, below)
                     : lapack::gemm(1, U, 'N', rows, 'T', 0, left);
    });
    lapack::gemm(-1, U, 'N', U, 'T', 0, L);
    around_pivots(width, 1.0 * n * n * pivots, [&](Index first, Index count) {
      update_strip(A, P, first, count, first >= after ? n : before);
      if (first == after) factor(after);
      if (first < after) {
        lapack::gemm(-1, P.some_rows(after, n - after), 'N', P.some_rows(first, count), 'T', 1,
                     A.part(after, first, n - after, count));
      }
    });
  }
  return logdet;
}

template <class T>
void multiply_symmetric(View<T> A, View<T> B, View<T> C) {
  const Index n = A.rows;
  parallel_ranges(n, strip_width<T>(n), 2.0 * n * n * B.columns, [&](Index first, Index count) {
    const Index below = first + count;
    const View<T> rows = C.some_rows(first, count);
    lapack::symm(A.part(first, first, count, count), B.some_rows(first, count), rows);
    if (first)
      lapack::gemm(1, A.part(first, 0, count, first), 'N', B.some_rows(0, first), 'N', 1, rows);
    if (below < n) {
      lapack::gemm(1, A.part(below, first, n - below, count), 'T', B.some_rows(below, n - below),
                   'N', 1, rows);
    }
  });
}

template <class T>
double squared_residual(View<T> Z, View<T> X) {
  const Matrix<T> R(Z.rows, Z.rows);
  multiply_symmetric(Z, X, R);
  double sum = 0;
  for (Index j = 0; j < R.rows; ++j) {
    sum += (R(j, j) - 1.0) * (R(j, j) - 1.0);
    for (Index i = 0; i < j; ++i) sum += 2.0 * R(i, j) * R(j, i);
  }
  return sum;
}

template <class T>
void mirror(View<T> A) {
  for_each_pair(A.rows, [=](Index i, Index j) { A(j, i) = A(i, j); });
}

template void substitute(View<double>, View<double>);
template double cholesky(View<float>);
template double cholesky(View<double>);
template double invert_and_negate(View<float>);
template double invert_and_negate(View<double>);
template void multiply_symmetric(View<float>, View<float>, View<float>);
template void multiply_symmetric(View<double>, View<double>, View<double>);
template double squared_residual(View<float>, View<float>);
template double squared_residual(View<double>, View<double>);
template void mirror(View<float>);
template void mirror(View<double>);

}  // namespace jdspg
