// Covariances of rows drawn with replacement. NumPy could compute them as fast, but its BLAS's
// threads would then spin for a tenth of a second on the cores that the solves need.
#include <cmath>

#include "kernels.h"
#include "lapack.h"
#include "threads.h"
#include "vector.h"

namespace jdspg::kernels {
namespace {

// The samples are columns here. Each that was drawn comes once, times the root of its share.
Matrix<double> weighted(View<const double> samples, std::span<const std::int32_t> drawn,
                        bool centre) {
  std::vector<Index> times(samples.columns), distinct;
  for (Index k : drawn) {
    require(k >= 0 && k < samples.columns, "a sample does not exist");
    if (!times[k]++) distinct.push_back(k);
  }
  const Index n = samples.rows, count = std::ssize(distinct);
  const auto share = [&](Index k) { return 1.0 * times[distinct[k]] / std::ssize(drawn); };
  Matrix<double> A(n, count);
  std::vector<double> origin(n), mean(n);
  // Measured from one of its values, a constant variable is exactly zero.
  if (centre) ranges::copy(samples.column(drawn[0]), origin.begin());
  vectorized([&] {
    const double* const start = origin.data();
    double* const middle = mean.data();
    for (Index k = 0; centre && k < count; ++k) {
      const double *const x = &samples(0, distinct[k]), weight = share(k);
#pragma omp simd
      for (Index i = 0; i < n; ++i) middle[i] += weight * (x[i] - start[i]);
    }
    for (Index k = 0; k < count; ++k) {
      const double *const x = &samples(0, distinct[k]), root = std::sqrt(share(k));
      double* const column = &A(0, k);
#pragma omp simd
      for (Index i = 0; i < n; ++i) column[i] = (x[i] - start[i] - middle[i]) * root;
    }
  });
  return A;
}

// C = A A'; or its correlations, which are NaN for a variable that has no variance.
void second_moments(View<double> A, bool standardize, View<double> C) {
  const Index n = C.rows;
  std::fill_n(C.data, n * n, 0);
  lapack::syrk(A, C);
  std::vector<double> scale(n, 1);
  if (standardize)
    for (Index j = 0; j < n; ++j) scale[j] = 1 / std::sqrt(-C(j, j));
  for (Index j = 0; j < n; ++j)
    for (Index i = j; i < n; ++i) C(i, j) = C(j, i) = -C(i, j) * scale[i] * scale[j];
}

}  // namespace

void resample(const Call& call) {
  const Index n = call.inputs.at(0).axis(0), count = call.inputs[0].axis(1);
  const Index size = call.inputs.at(1).axis(0), batch = call.inputs[1].axis(1);
  require(n > 0 && size > 0, "a resample is empty");
  const View<const double> samples{call.input<double>(0, count * n).data(), n, count, n};
  const auto drawn = call.input<std::int32_t>(1, batch * size);
  const bool centre = call.scalar<Flag>(2), standardize = call.scalar<Flag>(3);
  const auto stack = call.output<double>(0, batch * n * n);
  parallel_for(batch, 1.0 * batch * size * n * n, [&](Index k) {
    second_moments(weighted(samples, drawn.subspan(k * size, size), centre), standardize,
                   square(stack.subspan(k * n * n, n * n), n));
  });
}

}  // namespace jdspg::kernels
