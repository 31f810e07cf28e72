// The sparse X of a component and the parts of its gap, which `_solver/certificate/gap.py` judges.
// They are computed in double precision, from exactly the numbers that the user will receive.
#pragma once

#include <array>
#include <cmath>
#include <limits>

#include "box.h"
#include "entries.h"

namespace jdspg::sweeps {

struct Precision {
  double mu;
  bool single;  // whether the results are float32

  double rounded(double value) const { return single ? static_cast<float>(value) : value; }
};

// X in the user's units.
struct Primal {
  std::vector<Entry> edges;  // row > column
  std::vector<double> diagonal;
};

// All over mu, and in the order of `Parts` in Python. What needs a matrix that is not definite, or
// has not been computed, is infinite.
struct Measures {
  static constexpr double unknown = std::numeric_limits<double>::infinity();
  static constexpr Index count = 5;

  double objective = 0;
  double divergence = 0;        // Tr(Z X) - logdet(Z X) - n, which here is the whole gap
  double squared_residual = 0;  // Tr((Z X - I)^2)
  double sensitivity = 0;       // rounding each entry of Z by eps moves g by about eps times this
  double dual_objective = 0;

  static Measures none() { return {unknown, unknown, unknown, 0, -unknown}; }

  void operator+=(const Measures& other) {
    objective += other.objective;
    divergence += other.divergence;
    squared_residual += other.squared_residual;
    sensitivity += other.sensitivity;
    dual_objective += other.dual_objective;
  }

  Measures times(double weight) const {
    return {weight * objective, weight * divergence, weight * squared_residual,
            weight * sensitivity, weight * dual_objective};
  }

  void store(std::span<double> to) const {
    ranges::copy(std::array{objective, divergence, squared_residual, sensitivity, dual_objective},
                 to.begin());
  }

  double noise() const { return std::numeric_limits<double>::epsilon() * sensitivity; }

  // To steer by: the gap with a margin for rounding, a little more than Python will allow for.
  double likely_gap() const {
    const double r = std::sqrt(squared_residual) + noise();
    return r < 0.1 ? 0.6 * r * r : divergence + 9 * noise();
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

// All but the residual.
template <class T>
Measures measure(const Box& box, View<T> Z, const Primal& X, const Precision& precision);

template <class T>
double measure_residual(const Box& box, View<T> Z, const Primal& X, const Precision& precision);

// For a variable with no edges, whose X_ii is returned through `X`.
Measures measure_alone(double variance, const Precision& precision, double& X);

}  // namespace jdspg::sweeps
