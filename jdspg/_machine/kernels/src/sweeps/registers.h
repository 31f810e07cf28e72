// Short loops that keep their sums in vector registers, where a compiler's own would spend longer
// on setting up than on the arithmetic. Every vector is whole cache lines, and aligned to one.
#pragma once

#include <span>

#include "matrix.h"
#include "processor.h"
#include "vector.h"

namespace jdspg::sweeps {

template <int Bytes, class T>
[[gnu::always_inline]] inline T dot_padded(Width<Bytes>, std::span<T> a, std::span<T> b) {
  using R = Register<T, Bytes>;
  typename R::Type sum{};
  for (Index i = 0; i < std::ssize(a); i += R::lanes) sum += R::at(a[i]) * R::at(b[i]);
  return R::sum(sum);
}

// `Height` registers of A v, from row `first`. `Depth` columns at a time go to separate sums, so
// that no addition waits for another.
template <int Bytes, int Height, int Depth, class T>
[[gnu::always_inline]] inline void multiply_rows(View<T> A, std::span<T> v, Index first,
                                                 std::span<T> result) {
  using R = Register<T, Bytes>;
  typename R::Type sums[Depth][Height] = {};
  Index j = 0;
  for (; j + Depth <= A.columns; j += Depth)
    for (int d = 0; d < Depth; ++d)
      for (int h = 0; h < Height; ++h)
        sums[d][h] += v[j + d] * R::at(A(first + h * R::lanes, j + d));
  for (; j < A.columns; ++j)
    for (int h = 0; h < Height; ++h) sums[0][h] += v[j] * R::at(A(first + h * R::lanes, j));
  for (int h = 0; h < Height; ++h) {
    for (int d = 1; d < Depth; ++d) sums[0][h] += sums[d][h];
    R::at(result[first + h * R::lanes]) = sums[0][h];
  }
}

// result = A v.
template <int Bytes, class T>
[[gnu::always_inline]] inline void multiply_padded(Width<Bytes>, View<T> A, std::span<T> v,
                                                   std::span<T> result) {
  constexpr Index lanes = Register<T, Bytes>::lanes;
  Index first = 0;
  for (; first + 4 * lanes <= A.rows; first += 4 * lanes)
    multiply_rows<Bytes, 4, 2>(A, v, first, result);
  for (; first + 2 * lanes <= A.rows; first += 2 * lanes)
    multiply_rows<Bytes, 2, 4>(A, v, first, result);
  if (first < A.rows) multiply_rows<Bytes, 1, 4>(A, v, first, result);
}

// `Height` registers of a combination of columns, from row `first`.
template <bool Add, int Bytes, int Height, class T>
[[gnu::always_inline]] inline void combine_rows(View<T> A, std::span<const std::int32_t> columns,
                                                std::span<T> weights, Index first,
                                                std::span<T> sum) {
  using R = Register<T, Bytes>;
  typename R::Type sums[Height] = {};
  for (int h = 0; Add && h < Height; ++h) sums[h] = R::at(sum[first + h * R::lanes]);
  for (Index k = 0; k < std::ssize(columns); ++k)
    for (int h = 0; h < Height; ++h)
      sums[h] += weights[k] * R::at(A(first + h * R::lanes, columns[k]));
  for (int h = 0; h < Height; ++h) R::at(sum[first + h * R::lanes]) = sums[h];
}

// sum = A[:, columns] weights; or with `Add`, sum += that.
template <bool Add, int Bytes, class T>
[[gnu::always_inline]] inline void combine_columns(Width<Bytes>, View<T> A,
                                                   std::span<const std::int32_t> columns,
                                                   std::span<T> weights, std::span<T> sum) {
  constexpr Index lanes = Register<T, Bytes>::lanes;
  Index first = 0;
  for (; first + 8 * lanes <= A.rows; first += 8 * lanes)
    combine_rows<Add, Bytes, 8>(A, columns, weights, first, sum);
  for (; first + 2 * lanes <= A.rows; first += 2 * lanes)
    combine_rows<Add, Bytes, 2>(A, columns, weights, first, sum);
  if (first < A.rows) combine_rows<Add, Bytes, 1>(A, columns, weights, first, sum);
}

// to[k] = from[places[k]].
template <int Bytes, class From, class T>
[[gnu::always_inline]] inline void take(Width<Bytes>, std::span<From> from,
                                        std::span<const std::int32_t> places, std::span<T> to) {
  for (Index k = 0; k < std::ssize(places); ++k) to[k] = static_cast<T>(from[places[k]]);
}

#ifdef __x86_64__
// Compilers will not use the gather instruction of their own accord.
[[gnu::target("avx512f")]] inline void take(Width<64>, std::span<float> from,
                                            std::span<const std::int32_t> places,
                                            std::span<float> to) {
  for (Index k = 0, left = std::ssize(places); left > 0; k += 16, left -= 16) {
    const __mmask16 mask = left >= 16 ? 0xFFFF : (1 << left) - 1;
    const __m512i index = _mm512_maskz_loadu_epi32(mask, &places[k]);
    const __m512 values =
        _mm512_mask_i32gather_ps(_mm512_setzero_ps(), mask, index, from.data(), 4);
    _mm512_mask_storeu_ps(&to[k], mask, values);
  }
}
#endif

// Writing a row touches a cache line of every column, so rows are written this many at a time.
constexpr Index panel_width = 16;

// Until then, the columns outside a panel lack the rows that it has changed. These get them now.
template <class T>
[[gnu::always_inline]] inline void receive_rows(View<T> A, std::span<const std::int32_t> columns,
                                                Index first, Index end) {
  for (Index other : columns)
    for (Index row = first; row < end; ++row) A(row, other) = A(other, row);
}

// Copies `count` columns of a square matrix onto the rows of the same numbers.
template <int Bytes, class T>
[[gnu::always_inline]] inline void copy_columns_to_rows(Width<Bytes>, View<T> A, Index first,
                                                        Index count) {
  for (Index j = 0; j < A.columns; ++j) {
    if (j + 8 < A.columns) __builtin_prefetch(&A(first, j + 8), 1);
    if (count == 16) {
#pragma GCC unroll 16
      for (Index i = 0; i < 16; ++i) A(first + i, j) = A(j, first + i);
    } else {
      for (Index i = first; i < first + count; ++i) A(i, j) = A(j, i);
    }
  }
}

}  // namespace jdspg::sweeps
