// The data of a joint model, and the columns of its X.
//
// Group k has Z_k = C_k + U_k / w_k, and the K values of each entry of U lie in the penalty's dual
// ball. The weights w have a mean of one here, and the costs are divided to match.
#pragma once

#include <cstdint>
#include <vector>

#include "shrink.h"

namespace jdspg::joint {

struct Penalty {
  Coupling coupling;
  bool couples_diagonal;
  double strength;
  double mass;  // the mean of the user's weights
  std::vector<double> weights;

  Index groups() const { return std::ssize(weights); }
};

// Matrices in the user's units. The sweeps multiply their rows and columns by `scale`, which the
// groups share, so that equal entries stay equal.
template <class Entry>
struct Data {
  std::vector<View<Entry>> C;
  View<Entry> positive, negative;  // a cost that is one number has no rows
  std::vector<double> scale;

  Index size() const { return std::ssize(scale); }
};

// X in the scaled units, as the last visit to each column left it.
struct Columns {
  struct Column {
    std::vector<std::int32_t> rows;
    std::vector<double> values;  // for each row, those of all groups
  };
  struct Place {
    std::int32_t column, index;
  };

  std::vector<Column> columns;
  // For each variable, where other columns have given it an edge since its own last visit.
  std::vector<std::vector<Place>> news;
  Matrix<double> diagonal;  // a column for each group
  // The largest X_k[i, i] / sqrt(w_k). A gradient step in U_ij is X_ij over those of i and j.
  std::vector<double> stiffness;
  // That over the smallest. Where the two of an entry multiply to more than `max_spread`, its
  // groups take steps of their own.
  std::vector<double> spread;
  static constexpr double max_spread = 16;

  void reset(Index n, Index groups) {
    columns.assign(n, {});
    news.assign(n, {});
    diagonal = Matrix<double>(n, groups);
    stiffness.assign(n, 1);
    spread.assign(n, 1);
  }

  void set_diagonal(Index j, std::span<const double> values, const Penalty& penalty) {
    double least = INFINITY, most = 0;
    for (Index k = 0; k < penalty.groups(); ++k) {
      const double own = (diagonal(j, k) = values[k]) / std::sqrt(penalty.weights[k]);
      least = std::min(least, own);
      most = std::max(most, own);
    }
    stiffness[j] = most;
    spread[j] = most / least;
  }

  bool is_uneven(Index i, Index j) const { return spread[i] * spread[j] > max_spread; }

  double stride(Index i, Index j) const { return 1 / (stiffness[i] * stiffness[j]); }
};

}  // namespace jdspg::joint
