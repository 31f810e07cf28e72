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

}  // namespace

void factor_restricted(const Call& call) {
  with_real_type(call.inputs.at(0), [&]<class T>(T) {
    const Index n = call.inputs[0].axis(0), terms = call.inputs.at(1).size();
    const Index capacity = call.outputs.at(0).axis(0);
    const auto M = square(call.input<T>(0, n * n), n);
    const auto row = call.input<std::int32_t>(1, terms), i = call.input<std::int32_t>(2, terms),
               j = call.input<std::int32_t>(3, terms);
    const auto value = call.input<T>(4, terms);
    const Index size = std::clamp<Index>(call.scalar<std::int32_t>(5), 0, capacity);
    const T ridge = call.scalar<T>(6);

    const auto within = [](Index k, Index end) { return 0 <= k && k < end; };
    std::vector<Index> order;
    for (Index t = 0; t < terms; ++t)
      if (value[t] != 0 && within(row[t], size) && within(i[t], n) && within(j[t], n))
        order.push_back(t);
    const auto row_of = [=](Index t) { return row[t]; };
    std::ranges::stable_sort(order, {}, row_of);

    const auto H = factor_in(call.output<T>(0, capacity * capacity), capacity, size);
    parallel_ranges(size, 32, 1.0 * size * size, [&](Index first, Index count) {
      for (Index k = first; k < first + count; ++k) {
        std::ranges::fill(H.column(k), T(0));
        const auto own = std::ranges::equal_range(order, k, {}, row_of);
        for (Index s : own) {
          const auto a = M.column(i[s]), b = M.column(j[s]);
          for (Index t : std::span(own.begin(), order.end()))
            H(row[t], k) += value[s] * value[t] * (a[i[t]] * b[j[t]] + a[j[t]] * b[i[t]]) / 2;
        }
        H(k, k) = H(k, k) > 0 ? H(k, k) * (1 + ridge) : 1;
      }
    });
    call.output<Flag>(1, 1)[0] = size > 0 && std::isfinite(cholesky(H));
  });
}

void solve_restricted(const Call& call) {
  with_real_type(call.inputs.at(0), [&]<class T>(T) {
    const Index capacity = call.inputs[0].axis(0);
    const Index size = std::clamp<Index>(call.scalar<std::int32_t>(1), 0, capacity);
    const auto result = call.output<T>(0, capacity);
    std::ranges::fill(result, T(0));
    std::ranges::copy(call.input<T>(2, capacity).first(size), result.begin());
    // LAPACK takes the factor as if to write it, but does not.
    const auto buffer = call.inputs[0].values<T>(capacity * capacity);
    if (size) lapack::potrs(factor_in(buffer, capacity, size), result);
  });
}

}  // namespace jdspg::kernels
