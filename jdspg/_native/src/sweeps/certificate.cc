#include "certificate.h"

#include <cmath>

#include "dense.h"
#include "processor.h"
#include "threads.h"

namespace jdspg::sweeps {
namespace {

constexpr double eps = std::numeric_limits<double>::epsilon();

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
    std::ranges::fill(matrix.column(j).subspan(j), 0);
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
Certificate certify(const Box& box, View<T> swept, const Primal& X, const Precision& precision) {
  const Index n = box.size();
  const auto slack = [&] { return slack_matrix(box, swept, X, precision.single); };
  const auto primal = [&] { return dense_primal(box, X, precision.mu); };
  double logdet_Z = 0, logdet_X = 0;
  parallel_for(2, n * n * (n / 10.0), [&](Index which) {
    which ? logdet_X = cholesky(primal()) : logdet_Z = cholesky(slack());
  });

  // On X's support W is the penalty's slope, so Tr(Z X) is all of f but the log-determinant.
  Certificate proof;
  long double trace = 0, units = 0;
  for (const auto [i, j, value] : X.edges)
    trace += 2 * (box.C(i, j) + box.slope(i, j, value)) * (value / precision.mu);
  for (Index j = 0; j < n; ++j) {
    const double variance = box.C(j, j) + box.diagonal[j], entry = X.diagonal[j] / precision.mu;
    trace += variance * entry;
    units += std::log(variance) - std::log(precision.mu);
    proof.sensitivity += std::max(variance, std::abs(box.C(j, j))) * entry + 1;
  }
  proof.objective = std::isfinite(logdet_X) ? trace - logdet_X + units : Certificate::unknown;
  proof.dual_objective = logdet_Z + n + units;
  proof.gap = proof.bound = Certificate::unknown;
  if (!std::isfinite(proof.objective - proof.dual_objective)) return proof;

  const double noise = eps * proof.sensitivity, allowed = precision.tol * n;
  proof.gap = trace - n - (logdet_Z + logdet_X);
  proof.bound = proof.gap + 8 * noise;
  if (80 * noise <= allowed || proof.gap > 800 * noise) return proof;
  // That difference is too coarse. Bound it through the residual Z X - I.
  const auto full = primal();
  mirror(full);
  const double r = std::sqrt(std::abs(squared_residual(slack(), full)));
  if (!(r + noise < 0.1)) return proof;
  const double low = std::max(r - noise, 0.0), high = r + noise;
  proof.bound = high * high / (2 * (1 - high));
  proof.gap = clip(proof.gap, low * low / (2 * (1 + low)), proof.bound);
  return proof;
}

template Certificate certify(const Box&, View<float>, const Primal&, const Precision&);
template Certificate certify(const Box&, View<double>, const Primal&, const Precision&);

Certificate certify_alone(double variance, const Precision& precision, double& X) {
  X = precision.rounded(precision.mu / variance);
  const double error = variance * (X / precision.mu) - 1, margin = std::abs(error) + 4 * eps;
  const double lower = std::log(variance) - std::log(precision.mu) + 1;
  const double gap = margin < 0.1 ? error * error / 2 : Certificate::unknown;
  return {lower + gap, lower, gap, gap + margin * margin, 1};
}

}  // namespace jdspg::sweeps
