// Loops over vectors, to be called inside `vectorized`. The pragmas let the compiler reorder the
// sums that they name, and no others.
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <span>
#include <vector>

#include "matrix.h"
#include "processor.h"

namespace jdspg {

// A vector register. What it reads or writes must be aligned to its size.
template <class T, int Bytes>
struct Register {
  static constexpr Index lanes = Bytes / sizeof(T);
  typedef T Type __attribute__((vector_size(Bytes), may_alias));

  [[gnu::always_inline]] static Type& at(T& first) { return reinterpret_cast<Type&>(first); }

  [[gnu::always_inline]] static T sum(const Type& values) {
    if constexpr (lanes == 2) {
      return values[0] + values[1];
    } else {
      using Half = Register<T, Bytes / 2>;
      const auto halves = reinterpret_cast<const typename Half::Type*>(&values);
      return Half::sum(halves[0] + halves[1]);
    }
  }
};

template <class T>
[[gnu::always_inline]] inline auto dot(std::span<T> a, std::span<T> b) {
  const Index size = std::ssize(a);
  std::remove_const_t<T> sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Index i = 0; i < size; ++i) sum += a[i] * b[i];
  return sum;
}

// sum += the combination of `count` vectors; `vector(k)` and `weight(k)` give each. Four at a time
// share one pass over `sum`.
template <class T, class Vector, class Weight>
[[gnu::always_inline]] inline void add_combination(std::span<T> sum, Index count, Vector vector,
                                                   Weight weight) {
  const Index size = std::ssize(sum);
  Index k = 0;
  for (; k + 4 <= count; k += 4) {
    const auto a = vector(k), b = vector(k + 1), c = vector(k + 2), d = vector(k + 3);
    const T p = weight(k), q = weight(k + 1), r = weight(k + 2), s = weight(k + 3);
#pragma omp simd
    for (Index i = 0; i < size; ++i) sum[i] = sum[i] + p * a[i] + q * b[i] + r * c[i] + s * d[i];
  }
  for (; k < count; ++k) {
    const auto a = vector(k);
    const T p = weight(k);
#pragma omp simd
    for (Index i = 0; i < size; ++i) sum[i] += p * a[i];
  }
}

// As `std::clamp`, but vectorisable, and NaN passes through.
template <class T>
[[gnu::always_inline]] inline T clip(T value, T low, T high) {
  const T capped = value > high ? high : value;
  return capped < low ? low : capped;
}

// Appends the places of the flags that are 1. The rest are 0, and they come in whole words.
[[gnu::always_inline]] inline void append_flagged(std::span<const Flag> flags,
                                                  std::vector<std::int32_t>& places) {
  for (std::int32_t first = 0; first < std::ssize(flags); first += 8) {
    std::uint64_t word;
    std::memcpy(&word, &flags[first], sizeof word);
    for (; word; word &= word - 1) {
      const int byte = std::countr_zero(word) / 8;
      places.push_back(first + (std::endian::native == std::endian::little ? byte : 7 - byte));
    }
  }
}

template <class T>
bool lower_is_finite(View<T> matrix) {
  for (Index j = 0; j < matrix.columns; ++j)
    if (!ranges::all_of(matrix.column(j).subspan(j), [](T x) { return std::isfinite(x); }))
      return false;
  return true;
}

}  // namespace jdspg
