// The large entries of C in a strip of its upper triangle. Each tile of the product is looked over
// while it is in the cache of the core that made it.
#include <cmath>

#include "entries.h"
#include "kernels.h"
#include "lapack.h"
#include "threads.h"
#include "vector.h"

namespace jdspg {

void kernels::large_products(const Call& call) {
  constexpr Index tile = 512;
  const Index count = call.inputs.at(0).axis(0), n = call.inputs.at(0).axis(1);
  const View<float> units{const_cast<float*>(call.input<float>(0, n * count).data()), count, n,
                          count};
  const auto root = call.input<double>(1, n);
  const Index top = call.scalar<std::int32_t>(2), bottom = call.scalar<std::int32_t>(3);
  const double level = call.scalar<double>(4), margin = call.scalar<double>(5);
  require(0 <= top && top < bottom && bottom <= n, "the strip is outside the matrix");
  const Index height = bottom - top;
  std::vector<std::vector<Entry>> found(divide_up(n - top, tile));
  parallel_ranges(n - top, tile, 2.0 * height * (n - top) * count, [&](Index first, Index width) {
    const Index left = top + first;
    const Matrix<float> products(width, height);
    lapack::gemm<float>(1, units.some_columns(left, width), 'T', units.some_columns(top, height),
                        'N', 0, products);
    const double largest = *std::max_element(&root[left], &root[left] + width);
    vectorized([&] {
      for (Index i = top; i < bottom; ++i) {
        const auto r = products.column(i - top);
        const float least = level / (root[i] * largest) - 2 * margin;
        int any = 0;
#pragma omp simd reduction(| : any)
        for (Index k = 0; k < width; ++k) any |= std::abs(r[k]) > least;
        for (Index j = std::max(left, i + 1); any && j < left + width; ++j)
          if (const float value = r[j - left]; std::abs(value) > least)
            if ((std::abs(value) + margin) * root[i] * root[j] > level)
              found[first / tile].push_back({std::int32_t(i), std::int32_t(j), value});
      }
    });
  });
  store_entries(call, 0, found);
}

}  // namespace jdspg
