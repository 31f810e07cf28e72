// Reductions. XLA compiles each into three kernels, and adds float32 numbers in float32.
#include <array>
#include <atomic>
#include <cmath>
#include <limits>

#include "kernels.h"
#include "passes.h"

namespace jdspg::kernels {

void sums(const Call& call) {
  for (Index k = 0; k < std::ssize(call.outputs); ++k) {
    with_real_type(call.inputs.at(k), [&]<class T>(T) {
      const auto terms = call.input<T>(k, call.inputs[k].size());
      store(call, k, add_up(0, std::ssize(terms), [=](Index i) { return Sums{terms[i]}; }).first);
    });
  }
}

void totals(const Call& call) {
  const Layout layout(call);
  for (Index k = 0; k < std::ssize(call.outputs); ++k) {
    with_real_type(call.inputs.at(2 + k), [&]<class T>(T) {
      const auto terms = layout.input<T>(call, 2 + k);
      store(call, k, add_up(layout, [=](Index i) { return Sums{terms[i]}; }).first);
    });
  }
}

void dots(const Call& call) {
  const Layout layout(call);
  for (Index k = 0; k < std::ssize(call.outputs); ++k) {
    with_real_type(call.inputs.at(2), [&]<class T>(T) {
      with_real_type(call.inputs.at(3 + k), [&]<class U>(U) {
        const auto a = layout.input<T>(call, 2);
        const auto b = layout.input<U>(call, 3 + k);
        store(call, k, add_up(layout, [=](Index i) { return Sums{double{a[i]} * b[i]}; }).first);
      });
    });
  }
}

void largest(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Layout layout(call);
    const auto entries = layout.input<T>(call, 2);
    call.output<T>(0, 1)[0] = vectorized([&] {
      // One for each lane, as Clang will not reorder a maximum.
      std::array<T, cache_line / sizeof(T)> tops;
      ranges::fill(tops, -std::numeric_limits<T>::infinity());
      const auto larger = [](T top, T entry) {
        return entry > top || entry != entry ? entry : top;
      };
      Index i = 0;
      for (; i + std::ssize(tops) <= layout.used; i += std::ssize(tops))
        for (Index k = 0; k < std::ssize(tops); ++k) tops[k] = larger(tops[k], entries[i + k]);
      const auto rest = entries.first(layout.used).subspan(i);
      const T top = std::accumulate(rest.begin(), rest.end(), tops[0], larger);
      return std::accumulate(tops.begin(), tops.end(), top, larger);
    });
  });
}

// |M_ij - M_ji| <= tolerance max(sqrt|M_ii M_jj|, min(|M_ij|, |M_ji|)), which fails for an entry
// that is not finite.
void symmetric(const Call& call) {
  with_real_type(call.inputs.at(0), [&]<class T>(T) {
    const Index n = call.inputs[0].axis(0);
    const auto M = square(call.input<T>(0, n * n), n);
    const T tolerance = call.scalar<T>(1);
    std::vector<T> d(n);
    for (Index i = 0; i < n; ++i) d[i] = std::sqrt(std::abs(M(i, i)));
    std::atomic<bool> faulty = false;
    for_each_pair(n, [&](Index i, Index j) {
      const T a = M(i, j), b = M(j, i);
      if (a - b == 0) return;
      const T size = std::max(d[i] * d[j], std::min(std::abs(a), std::abs(b)));
      if (!(std::abs(a - b) - tolerance * size <= 0)) faulty.store(true, std::memory_order_relaxed);
    });
    call.output<Flag>(0, 1)[0] = !faulty;
  });
}

}  // namespace jdspg::kernels
