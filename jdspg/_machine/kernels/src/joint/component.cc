#include "component.h"

#include <numeric>
#include <utility>

#include "dense.h"
#include "projector.h"
#include "sweep.h"
#include "threads.h"

namespace jdspg::joint {

using sweeps::Effort;
using sweeps::Measures;
using sweeps::Precision;

// Runs visit(width, projector, j) with each column loaded, in any order.
template <class Visit>
void Component::for_each_column(bool below, Visit visit) const {
  const Index n = size();
  parallel_ranges(n, 32, 10.0 * groups() * n * n, [&](Index first, Index count) {
    Projector<double> projector(*penalty, n);
    vectorized([&](auto width) {
      for (Index j = first; j < first + count; ++j) {
        projector.load(data, j, below);
        visit(width, projector, j);
      }
    });
  });
}

// Sets Z from the U that dual(projector, j) gives, pressed on the ball by the columns of X.
template <class Dual>
void Component::fill(Dual dual) {
  const auto fill_as = [&]<class T>(T) {
    Stack<T>& Z = Z_.emplace<Stack<T>>();
    for (Index k = 0; k < groups(); ++k) Z.push_back(padded_matrix<T>(size()));
    for_each_column(false, [&](auto width, Projector<double>& projector,
                               Index j) __attribute__((always_inline)) {
      dual(projector, j);
      const Columns::Column& own = columns_.columns[j];
      projector.press(width, columns_, j, own.rows,
                      [&](Index r, Index k) { return own.values[r * groups() + k]; });
      for (Index k = 0; k < groups(); ++k) {
        projector.each(
            [to = Z[k].column(j), C = projector.C.column(k), U = projector.U.column(k),
             share = 1 / penalty->weights[k]](Index i) { to[i] = T(C[i] + share * U[i]); });
        Z[k](j, j) = T(variance(j, k));
      }
    });
  };
  starts_coarse() ? fill_as(0.0f) : fill_as(0.0);
}

// The largest share of -C that is surely in the ball. A first, hopeful start leaves out the entries
// that cannot move.
double Component::safe_share() const {
  std::vector<double> least(size(), 1);
  for_each_column(
      true, [&](auto, Projector<double>& projector, Index j) __attribute__((always_inline)) {
        const auto [positive, negative, strength] = projector.costs;
        const double radius = penalty->coupling == Coupling::group;
        for (Index i = j + 1; i < size(); ++i) {
          double up = 0, down = 0, squares = 0;
          for (Index k = 0; k < groups(); ++k) {
            const double U = -penalty->weights[k] * projector.C(i, k);
            up = std::max(up, U);
            down = std::max(down, -U);
            squares += U * U;
          }
          if (up * least[j] <= positive[i] && down * least[j] <= negative[i]) continue;
          const double share = std::min(up ? positive[i] / up : 1, down ? negative[i] / down : 1) +
                               radius * strength[i] / std::sqrt(squares);
          if (share > 0 || careful_) least[j] = std::min(least[j], share);
        }
      });
  return *std::min_element(least.begin(), least.end());
}

// Z = (1 - t) C + t diag(C) is definite if C is semidefinite and t > 0.
void Component::start_cold() {
  columns_.reset(size(), groups());
  std::vector<double> diagonal(groups());
  for (Index j = 0; j < size(); ++j) {
    for (Index k = 0; k < groups(); ++k) diagonal[k] = 1 / variance(j, k);
    columns_.set_diagonal(j, diagonal, *penalty);
  }
  const double t = safe_share();
  fill([&](Projector<double>& projector, Index) __attribute__((always_inline)) {
    for (Index k = 0; k < groups(); ++k) {
      projector.each([U = projector.U.column(k), C = projector.C.column(k),
                      share = -t * penalty->weights[k]](Index i) { U[i] = share * C[i]; });
    }
  });
  restart(Start::cold);
  unchecked_ = careful_;
}

// As `rescaled` in `_solver/start/guess.py`. A coupled diagonal starts afresh.
void Component::start_warm(std::span<const Matrix<double>> W,
                           std::span<const Matrix<double>> precision, double mu) {
  const Index n = size(), K = groups();
  const std::span<const double> scale = data.scale;
  columns_.reset(n, K);
  std::vector<double> now(n), before(n), diagonal(K);
  double check = 0;
  for (Index j = 0; j < n; ++j) {
    for (Index k = 0; k < K; ++k) {
      const double least = 1 / variance(j, k);
      diagonal[k] = clip(precision[k](j, j) / (mu * scale[j] * scale[j]), least, 1e6 * least);
      check += diagonal[k] + vectorized([&] { return dot(W[k].column(j), W[k].column(j)); });
    }
    columns_.set_diagonal(j, diagonal, *penalty);
    auto& [rows, values] = columns_.columns[j];
    for (std::int32_t i = 0; i < n; ++i) {
      if (i == j || ranges::all_of(precision, [&](auto& X) { return X(i, j) == 0; })) continue;
      rows.push_back(i);
      for (const auto& X : precision)
        check += values.emplace_back(X(i, j) / (mu * scale[i] * scale[j]));
    }
  }
  if (!std::isfinite(check)) return start_cold();

  const auto stretched = [&](Projector<double>& projector, Index j,
                             double ratio) __attribute__((always_inline)) {
    for (Index k = 0; k < K; ++k) {
      projector.each([=, U = projector.U.column(k), old = W[k].column(j), costs = projector.costs,
                      unit = penalty->weights[k] * scale[j]](Index i) {
        const bool free = std::min(costs.positive[i], costs.negative[i]) == Measures::unknown;
        U[i] = (free ? 1 : ratio) * old[i] * scale[i] * unit;
      });
    }
  };
  // On its face of the ball, U X is the penalty.
  for_each_column(
      false, [&](auto width, Projector<double>& projector, Index j) __attribute__((always_inline)) {
        const Columns::Column& own = columns_.columns[j];
        const auto X = [&](Index r, Index k) { return own.values[r * K + k]; };
        const auto add_up = [&](double& sum) {
          for (Index r = 0; r < std::ssize(own.rows); ++r)
            for (Index k = 0; k < K; ++k) sum += projector.U(own.rows[r], k) * X(r, k);
        };
        stretched(projector, j, 1);
        add_up(before[j]);
        projector.press(width, columns_, j, own.rows, X);
        add_up(now[j]);
      });
  const double ratio =
      std::reduce(now.begin(), now.end()) / std::reduce(before.begin(), before.end());
  fill([&](Projector<double>& projector, Index j) __attribute__((always_inline)) {
    stretched(projector, j, std::abs(ratio) < 1 ? ratio : 1);
  });
  restart(Start::warm);
}

// By more than rounding.
bool Component::is_definite() const {
  const Matrix<double> factor(size(), size());
  return ranges::all_of(std::get<Stack<double>>(Z_), [&](const Matrix<double>& Z) {
    copy(Z, factor);
    if (!std::isfinite(cholesky(factor))) return false;
    for (Index j = 0; j < size(); ++j)
      if (factor(j, j) * factor(j, j) < 1e-10 * Z(j, j)) return false;
    return true;
  });
}

Effort Component::sweep_once(double max_work) {
  if (std::exchange(unchecked_, false) && !is_definite()) return {Effort::End::indefinite};
  return std::visit(
      [&]<class T>(const Stack<T>& Z) {
        const std::vector<View<T>> views(Z.begin(), Z.end());
        return sweep<T>(*penalty, data, variance, views, columns_, plan(max_work));
      },
      Z_);
}

// The groups' rounding errors add up in squares.
double Component::coarse_trace() const {
  double squares = 0;
  for (Index k = 0; k < groups() && std::holds_alternative<Stack<float>>(Z_); ++k) {
    const double trace = dot(columns_.diagonal.column(k), variance.column(k));
    squares += penalty->weights[k] * trace * trace;
  }
  return std::sqrt(squares);
}

void Component::widen() {
  Stack<double> wide;
  for (Matrix<float>& Z : std::get<Stack<float>>(Z_)) {
    copy(Z, wide.emplace_back(padded_matrix<double>(size())));
    Z = {};
  }
  Z_ = std::move(wide);
}

// Of the two columns that hold an entry, the later one set Z there, and decides whether it may be
// an edge. A step from U along their mean X, in float64, splits into a U in the ball and an X of
// which that is a subgradient. So the divergence is the whole gap.
void Component::assemble(const Precision& precision) {
  const Index n = size(), K = groups();
  const std::span<const double> scale = data.scale, w = penalty->weights;
  std::vector<Columns::Column> below(n);
  for (std::int32_t i = 0; i < n; ++i) {
    const auto& [rows, values] = columns_.columns[i];
    for (Index r = 0; r < std::ssize(rows); ++r) {
      if (rows[r] > i) continue;
      auto& to = below[rows[r]];
      to.rows.push_back(i);
      to.values.insert(to.values.end(), values.begin() + r * K, values.begin() + (r + 1) * K);
    }
  }
  answers.resize(K);
  for (auto& [slack, X] : answers) {
    if (!slack.size()) slack.C = slack.C_entries = Matrix<double>(n, n);
    slack.variables = variables;
    for (auto* vector : {&slack.diagonal, &slack.root, &slack.scale, &X.diagonal})
      vector->assign(n, 0);
    X.edges.clear();
  }

  const auto settle = [&](const auto& Z) {
    for_each_column(true, [&](auto width, Projector<double>& projector,
                              Index j) __attribute__((always_inline)) {
      auto& [rows, values] = below[j];
      const auto& earlier = columns_.columns[j];
      for (Index r = 0; r < std::ssize(earlier.rows); ++r) {
        const auto found = std::lower_bound(rows.begin(), rows.end(), earlier.rows[r]);
        if (found == rows.end() || *found != earlier.rows[r]) continue;
        for (Index k = 0; k < K; ++k)
          values[(found - rows.begin()) * K + k] += earlier.values[r * K + k];
      }
      for (Index k = 0; k < K; ++k) {
        projector.each([U = projector.U.column(k), C = projector.C.column(k), from = Z[k].column(j),
                        weight = w[k]](Index i) { U[i] = weight * (from[i] - C[i]); });
      }
      const std::span<double> X = values;
      projector.press(width, columns_, j, rows, [=](Index r, Index k) { return X[r * K + k] / 2; });
      for (Index r = 0; r < std::ssize(rows); ++r) {
        const double unit = precision.mu * scale[rows[r]] * scale[j] / columns_.stride(rows[r], j);
        for (Index k = 0; k < K; ++k)
          X[r * K + k] = precision.rounded(unit * projector.beyond(r, k));
      }

      std::vector<double> d(K), added(K);
      for (Index k = 0; k < K; ++k) d[k] = columns_.diagonal(j, k);
      if (penalty->couples_diagonal) {
        for (Index k = 0; k < K; ++k) added[k] = Z[k](j, j) - variance(j, k);
        projector.press_diagonal(scale[j], d, added);
      }
      for (Index k = 0; k < K; ++k) {
        sweeps::Box& slack = answers[k].slack;
        projector.each(
            [=, to = slack.C.column(j), C = data.C[k].column(j), U = projector.U.column(k),
             unit = 1 / (w[k] * scale[j])](Index i) { to[i] = C[i] + unit * U[i] / scale[i]; });
        slack.C(j, j) = (variance(j, k) + added[k]) / (scale[j] * scale[j]);
        slack.scale[j] = 1 / (slack.root[j] = std::sqrt(slack.C(j, j)));
        answers[k].X.diagonal[j] = precision.rounded(precision.mu * scale[j] * scale[j] * d[k]);
      }
    });
  };
  std::visit(settle, Z_);
  for (Index k = 0; k < K; ++k) {
    for (std::int32_t j = 0; j < n; ++j) {
      const auto& [rows, values] = below[j];
      for (Index r = 0; r < std::ssize(rows); ++r)
        if (values[r * K + k] != 0) answers[k].X.edges.push_back({rows[r], j, values[r * K + k]});
    }
  }
}

Measures Component::measure(const Precision& precision) const {
  std::vector<Measures> each(groups());
  parallel_for(groups(), groups() * std::pow(size(), 3), [&](Index k) {
    const auto& [slack, X] = answers[k];
    each[k] = sweeps::measure<double>(slack, slack.C, X, precision);
  });
  Measures total;
  for (Index k = 0; k < groups(); ++k) total += each[k].times(penalty->weights[k]);
  return total;
}

// As `Stack.squared_residual` in Python.
double Component::measure_residual(const Precision& precision) const {
  double total = 0;
  for (Index k = 0; k < groups(); ++k) {
    const auto& [slack, X] = answers[k];
    const double squares = sweeps::measure_residual<double>(slack, slack.C, X, precision);
    total += penalty->weights[k] * squares / std::max(1 - std::sqrt(squares), 0.0);
  }
  return total;
}

}  // namespace jdspg::joint
