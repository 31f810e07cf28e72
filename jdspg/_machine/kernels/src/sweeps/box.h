// One connected component's data: C, the box of W, and the scaling to a unit diagonal.
#pragma once

#include <cmath>
#include <cstdint>
#include <span>
#include <vector>

#include "matrix.h"
#include "vector.h"

namespace jdspg::sweeps {

// The cost of one sign of X: a matrix, or one number for all entries.
struct Cost {
  double everywhere = 0;
  View<double> matrix;

  double operator()(Index i, Index j) const { return matrix.data ? matrix(i, j) : everywhere; }
};

struct Box {
  std::vector<std::int32_t> variables;
  View<double> C;
  Matrix<double> C_entries, positive_entries, negative_entries;  // unless they are borrowed
  Cost positive, negative;          // -negative <= W <= positive off the diagonal
  std::vector<double> diagonal;     // of W
  std::vector<double> root, scale;  // sqrt(C_ii + W_ii), and its inverse

  Index size() const { return std::ssize(variables); }

  // From that of the whole problem's W, once C is set.
  template <class T>
  void take_diagonal(std::span<const T> whole) {
    for (Index j = 0; j < size(); ++j) {
      diagonal.push_back(whole[variables[j]]);
      root.push_back(std::sqrt(C(j, j) + diagonal[j]));
      scale.push_back(1 / root[j]);
    }
  }

  bool is_fixed(Index i, Index j) const { return positive(i, j) + negative(i, j) == 0; }

  template <class Condition>
  bool all_pairs(Condition condition) const {
    for (Index j = 0; j < size(); ++j)
      for (Index i = 0; i < j; ++i)
        if (!condition(i, j)) return false;
    return true;
  }

  bool is_point() const {
    return all_pairs([&](Index i, Index j) { return is_fixed(i, j); });
  }

  // Whether each entry of W is either fixed or free.
  bool is_refit() const {
    return all_pairs([&](Index i, Index j) {
      return is_fixed(i, j) || std::isinf(std::min(positive(i, j), negative(i, j)));
    });
  }

  // The bound of W_ij where X_ij has this sign.
  double slope(Index i, Index j, double X) const {
    return X > 0 ? positive(i, j) : -negative(i, j);
  }

  // Runs visit(i, C_ij, lower, upper, scale_i scale_j) down column j from row `first`, vectorised.
  template <class Visit>
  [[gnu::always_inline]] void down_column(Index j, Index first, Visit visit) const {
    const std::span<const double> column = C.column(j), d = scale;
    const Index n = size();
    const double own = d[j];
    if (positive.matrix.data) {
      const auto above = positive.matrix.column(j), below = negative.matrix.column(j);
#pragma omp simd
      for (Index i = first; i < n; ++i) visit(i, column[i], -below[i], above[i], d[i] * own);
    } else {
      const double above = positive.everywhere, below = negative.everywhere;
#pragma omp simd
      for (Index i = first; i < n; ++i) visit(i, column[i], -below, above, d[i] * own);
    }
  }
};

// The columns of X in the scaled units, as the last visit to each left it.
struct Columns {
  struct Coefficient {
    std::int32_t row;
    double beta;  // -X_ij / X_jj
  };

  std::vector<std::vector<Coefficient>> coefficients;
  std::vector<double> diagonal;
  // While Z is not yet feasible, its entry (i, j) is in the box times reach_i reach_j. Then empty.
  std::vector<double> reach;
};

}  // namespace jdspg::sweeps
