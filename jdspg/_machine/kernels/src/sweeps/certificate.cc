#include "certificate.h"

#include <cmath>

#include "dense.h"
#include "processor.h"
#include "threads.h"

namespace jdspg::sweeps {
namespace {

// The lower triangle of C + W, scaled.
template <class T>
Matrix<double> slack_matrix(const Box& box, View<T> swept, const Primal& X, bool single) {
  const Index n = box.size();
  const std::span<const double> d = box.scale;
  Matrix<double> Z(n, n);
  vectorized([&] {
    for (Index j = 0; j < n; ++j) {
      const auto column = Z.column(j);
      const double own = d[j];
      down_dual_column(box, swept, j, j + 1, [=](Index i, double C, double W) {
        const double shorter = static_cast<float>(W);
        column[i] = (C + (single ? shorter : W)) * (d[i] * own);
      });
      column[j] = (box.C(j, j) + box.diagonal[j]) * own * own;
    }
  });
  for (const auto [i, j, value] : X.edges)
    Z(i, j) = (box.C(i, j) + box.slope(i, j, value)) * (d[i] * d[j]);
  return Z;
}

// The lower triangle of X, scaled.
Matrix<double> dense_primal(const Box& box, const Primal& X, double mu) {
  const std::span<const double> root = box.root;
  Matrix<double> matrix(box.size(), box.size());
  for (Index j = 0; j < box.size(); ++j) {
    ranges::fill(matrix.column(j).subspan(j), 0);
    matrix(j, j) = X.diagonal[j] / mu * root[j] * root[j];
  }
  for (const auto [i, j, value] : X.edges) matrix(i, j) = value / mu * (root[i] * root[j]);
  return matrix;
}

}  // namespace

// Of the two columns that hold an entry, the later one set Z there. So it alone decides whether the
// entry is an edge, and W is then on the bound that X's sign calls for.
Primal assemble(const Box& box, const Columns& columns, const Precision& precision) {
  const Index n = box.size();
  std::vector<std::vector<Columns::Coefficient>> from_earlier(n);
  // Supports are nearly symmetric.
  for (Index j = 0; j < n; ++j) from_earlier[j].reserve(columns.coefficients[j].size());
  for (std::int32_t j = 0; j < n; ++j)
    for (const auto [i, beta] : columns.coefficients[j])
      if (i > j) from_earlier[i].push_back({j, beta});
  Primal X;
  std::vector<double> earlier(n);
  for (std::int32_t j = 0; j < n; ++j) {
    for (const auto [i, beta] : from_earlier[j]) earlier[i] = -beta * columns.diagonal[i];
    for (const auto [i, beta] : columns.coefficients[j]) {
      if (i > j) continue;
      const double later = -beta * columns.diagonal[j], mean = (later + earlier[i]) / 2;
      const double value = precision.rounded(precision.mu * mean * (box.scale[i] * box.scale[j]));
      if (mean * later > 0 || box.positive(j, i) + box.negative(j, i) == 0)
        X.edges.push_back({j, i, value});
    }
    for (const auto [i, beta] : from_earlier[j]) earlier[i] = 0;
    const double d = box.scale[j];
    X.diagonal.push_back(precision.rounded(precision.mu * columns.diagonal[j] * d * d));
  }
  return X;
}

template <class T>
Measures measure(const Box& box, View<T> swept, const Primal& X, const Precision& precision) {
  const Index n = box.size();
  double logdet_Z = 0, logdet_X = 0;
  parallel_for(2, n * n * (n / 10.0), [&](Index which) {
    which ? logdet_X = cholesky(dense_primal(box, X, precision.mu))
          : logdet_Z = cholesky(slack_matrix(box, swept, X, precision.single));
  });

  // On X's support W is the penalty's slope, so Tr(Z X) is all of f but the log-determinant.
  Measures found = Measures::none();
  long double trace = 0, units = 0;
  for (const auto [i, j, value] : X.edges)
    trace += 2 * (box.C(i, j) + box.slope(i, j, value)) * (value / precision.mu);
  for (Index j = 0; j < n; ++j) {
    const double variance = box.C(j, j) + box.diagonal[j], entry = X.diagonal[j] / precision.mu;
    trace += variance * entry;
    units += std::log(variance) - std::log(precision.mu);
    found.sensitivity += std::max(variance, std::abs(box.C(j, j))) * entry + 1;
  }
  if (std::isfinite(logdet_X)) found.objective = trace - logdet_X + units;
  found.dual_objective = logdet_Z + n + units;
  if (std::isfinite(found.objective - found.dual_objective))
    found.divergence = trace - n - (logdet_Z + logdet_X);
  return found;
}

template <class T>
double measure_residual(const Box& box, View<T> swept, const Primal& X,
                        const Precision& precision) {
  const auto full = dense_primal(box, X, precision.mu);
  mirror(full);
  return std::abs(squared_residual(slack_matrix(box, swept, X, precision.single), full));
}

template Measures measure(const Box&, View<float>, const Primal&, const Precision&);
template Measures measure(const Box&, View<double>, const Primal&, const Precision&);
template double measure_residual(const Box&, View<float>, const Primal&, const Precision&);
template double measure_residual(const Box&, View<double>, const Primal&, const Precision&);

Measures measure_alone(double variance, const Precision& precision, double& X) {
  X = precision.rounded(precision.mu / variance);
  const double error = variance * (X / precision.mu) - 1;
  if (!(std::abs(error) < 0.1)) return Measures::none();
  const double lower = std::log(variance) - std::log(precision.mu) + 1;
  const double divergence = error - std::log1p(error);
  return {lower + divergence, divergence, error * error, 2, lower};
}

}  // namespace jdspg::sweeps
