// The map V -> M V M between a few sparse rows, as a dense matrix: its Cholesky factor, and solves.
#include <cmath>

#include "dense.h"
#include "kernels.h"
#include "lapack.h"
#include "threads.h"

namespace jdspg::kernels {
namespace {

// The factor of `size` rows, in a square buffer. An odd stride spreads a row over the cache's sets.
template <class T>
View<T> factor_in(std::span<T> buffer, Index capacity, Index size) {
  return {buffer.data(), size, size, std::min(size | 1, capacity)};
}

bool within(Index k, Index end) { return 0 <= k && k < end; }

// Both factorisations start with the same inputs. `fill` sets the matrix's lower triangle.
template <class T, class Fill>
void factor(const Call& call, Fill fill) {
  const Index capacity = call.inputs[0].size();
  const auto added = call.input<T>(0, capacity);
  const Index size = std::clamp<Index>(call.scalar<std::int32_t>(1), 0, capacity);
  const T ridge = call.scalar<T>(2);
  const auto H = factor_in(call.output<T>(0, capacity * capacity), capacity, size);
  if (size) fill(H);
  for (Index k = 0; k < size; ++k) {
    const T sum = H(k, k) + added[k];
    H(k, k) = sum > 0 ? sum * (1 + ridge) : 1;
  }
  call.output<Flag>(1, 1)[0] = size > 0 && std::isfinite(cholesky(H));
}

// A factor among the inputs, and then its size.
template <class T>
View<T> given_factor(const Call& call, Index k) {
  const Index capacity = call.inputs.at(k).axis(0);
  const Index size = std::clamp<Index>(call.scalar<std::int32_t>(k + 1), 0, capacity);
  // LAPACK takes the factor as if to write it, but does not.
  return factor_in(call.inputs[k].values<T>(capacity * capacity), capacity, size);
}

}  // namespace

void factor_restricted(const Call& call) {
  with_real_type(call.inputs.at(0), [&]<class T>(T) {
    const Index n = call.inputs.at(3).axis(0), terms = call.inputs.at(4).size();
    const auto M = square(call.input<T>(3, n * n), n);
    const auto row = call.input<std::int32_t>(4, terms), i = call.input<std::int32_t>(5, terms),
               j = call.input<std::int32_t>(6, terms);
    const auto value = call.input<T>(7, terms);
    factor<T>(call, [&](View<T> H) {
      const Index size = H.rows;
      std::vector<Index> order;
      for (Index t = 0; t < terms; ++t)
        if (value[t] != 0 && within(row[t], size) && within(i[t], n) && within(j[t], n))
          order.push_back(t);
      const auto row_of = [=](Index t) { return row[t]; };
      std::sort(order.begin(), order.end(), [&](Index a, Index b) {
        return std::pair(row_of(a), a) < std::pair(row_of(b), b);
      });
      const auto from_row = [&](Index k) {
        return std::partition_point(order.begin(), order.end(),
                                    [&](Index s) { return row_of(s) < k; }) -
               order.begin();
      };
      parallel_ranges(size, 32, 1.0 * size * size, [&](Index first, Index count) {
        for (Index k = first; k < first + count; ++k) {
          ranges::fill(H.column(k), T(0));
          const auto own = std::span(order).first(from_row(k + 1)).subspan(from_row(k));
          for (Index s : own) {
            const auto a = M.column(i[s]), b = M.column(j[s]);
            for (Index t : std::span(own.data(), order.data() + order.size()))
              H(row[t], k) += value[s] * value[t] * (a[i[t]] * b[j[t]] + a[j[t]] * b[i[t]]) / 2;
          }
        }
      });
    });
  });
}

void factor_complement(const Call& call) {
  with_real_type(call.inputs.at(0), [&]<class T>(T) {
    const View<T> L = given_factor<T>(call, 3);
    const Index terms = call.inputs.at(5).size(), p = L.rows;
    const auto row = call.input<std::int32_t>(5, terms),
               column = call.input<std::int32_t>(6, terms);
    const auto value = call.input<T>(7, terms);
    factor<T>(call, [&](View<T> H) {
      const Index m = H.rows, width = strip_width<T>(m);
      const Matrix<T> half(p, m);
      for (Index k = 0; k < m; ++k) ranges::fill(half.column(k), T(0));
      for (Index t = 0; t < terms; ++t)
        if (within(row[t], m) && within(column[t], p)) half(column[t], row[t]) += value[t];
      parallel_ranges(m, width, 1.0 * m * p * p, [&](Index first, Index count) {
        lapack::trsm(L, 'N', half.some_columns(first, count));
      });
      parallel_ranges(m, width, 1.0 * m * m * p, [&](Index first, Index count) {
        lapack::gemm(1, half.some_columns(first, m - first), 'T', half.some_columns(first, count),
                     'N', 0, H.part(first, first, m - first, count));
      });
    });
  });
}

void solve_restricted(const Call& call) {
  with_real_type(call.inputs.at(0), [&]<class T>(T) {
    const View<T> L = given_factor<T>(call, 0);
    const Index capacity = call.inputs[0].axis(0);
    const auto result = call.output<T>(0, capacity);
    ranges::fill(result, T(0));
    ranges::copy(call.input<T>(2, capacity).first(L.rows), result.begin());
    if (L.rows) lapack::potrs(L, result);
  });
}

}  // namespace jdspg::kernels
