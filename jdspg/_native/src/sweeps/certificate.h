// The sparse X of a component and its gap, as `_certificate/gap.py` defines them. They are computed
// in double precision, from exactly the numbers that the user will receive.
#pragma once

#include <limits>

#include "box.h"

namespace jdspg::sweeps {

struct Precision {
  double mu, tol;
  bool single;  // whether the results are float32

  double rounded(double value) const { return single ? static_cast<float>(value) : value; }
};

// X in the user's units.
struct Primal {
  struct Edge {
    std::int32_t row, column;  // row > column
    double value;
  };

  std::vector<Edge> edges;
  std::vector<double> diagonal;
};

// All over mu. What needs a matrix that is not definite is infinite.
struct Certificate {
  static constexpr double unknown = std::numeric_limits<double>::infinity();

  double objective = 0, dual_objective = 0, gap = 0;
  double bound = 0;        // on the gap, rounding included
  double sensitivity = 0;  // rounding each entry of Z by eps moves g by about eps times this

  void operator+=(const Certificate& other) {
    objective += other.objective;
    dual_objective += other.dual_objective;
    gap += other.gap;
    bound += other.bound;
    sensitivity += other.sensitivity;
  }
};

// The symmetric X that the columns agree on.
Primal assemble(const Box& box, const Columns& columns, const Precision& precision);

// Runs visit(i, W_ij) down column j from row `first`. This holds off the diagonal and off the
// edges; on them, W is `Box::diagonal` and `Box::slope`.
template <class T, class Visit>
[[gnu::always_inline]] inline void down_dual_column(const Box& box, View<T> Z, Index j, Index first,
                                                    Visit visit) {
  const auto column = Z.column(j);
  const std::span<const double> root = box.root;
  const double own = root[j];
  box.down_column(j, first, [=](Index i, double C, double lower, double upper, double) {
    visit(i, C, clip(column[i] * (root[i] * own) - C, lower, upper));
  });
}

template <class T>
Certificate certify(const Box& box, View<T> Z, const Primal& X, const Precision& precision);

// For a variable with no edges, whose X_ii is returned through `X`.
Certificate certify_alone(double variance, const Precision& precision, double& X);

}  // namespace jdspg::sweeps
