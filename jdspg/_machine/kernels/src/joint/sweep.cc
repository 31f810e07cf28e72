#include "sweep.h"

#include <numeric>
#include <utility>

#include "column.h"
#include "projector.h"
#include "sweeps/panels.h"

namespace jdspg::joint {
namespace {

using sweeps::Effort;
using sweeps::panel_width;

// A working set grows by at most this many entries at once, or doubles.
constexpr Index min_additions = 16, max_rounds = 16;
// Beyond this share of the rows, gathering a working set costs more than it saves.
constexpr double crowded = 1.0 / 3;
constexpr int max_diagonal_steps = 50;

template <class T>
class Sweeper {
  static constexpr Index line = cache_line / sizeof(T);
  using Outcome = typename ColumnProblem<T>::End;

 public:
  Sweeper(const Penalty& penalty, const Data<double>& data, View<double> variance,
          std::span<const View<T>> Z, Columns& X, const sweeps::Plan& plan)
      : penalty_(penalty),
        data_(data),
        variance_(variance),
        X_(X),
        plan_(plan),
        n_(data.size()),
        K_(penalty.groups()),
        Z_(padded(Z)),
        projector_(penalty, n_),
        column_(penalty, Z_, X),
        weights_(round_up(n_, line), K_),
        vectors_(weights_.rows, 2),
        place_(n_, -1) {
    for (Index k = 0; k < K_; ++k) {
      ranges::fill(weights_.column(k), 0);
      ranges::copy(X.diagonal.column(k), weights_.column(k).begin());
    }
    for (Index v = 0; v < 2; ++v) ranges::fill(vectors_.column(v), 0);
  }

  Effort run() { return sweeps::sweep_by_panels<T>(*this, Z_, panel_, effort_); }

  template <class Width>
  [[gnu::always_inline]] Effort::End update(Width width, Index j) {
    projector_.load(data_, j, false);
    recall(width, j);
    // An error beyond the smallest eigenvalue of Z, of which 1 / X_jj is a guess, could make it
    // indefinite. The tolerance is a share of the variances.
    double tolerance = plan_.tolerance;
    for (Index k = 0; k < K_; ++k)
      tolerance = std::min(tolerance, 0.02 / (X_.diagonal(j, k) * column_.z[k]));
    for (Index round = 0;; ++round) {
      if (column_.size() > crowded * n_ && !column_.has_all_rows()) take_all_rows(width, j);
      const Outcome outcome = column_.solve(width, tolerance);
      if (outcome != Outcome::solved)
        return outcome == Outcome::indefinite ? Effort::End::indefinite
                                              : Effort::End::too_much_work;
      if (penalty_.couples_diagonal && round < max_rounds / 2 && move_diagonal(j, tolerance))
        continue;
      if (column_.has_all_rows()) {
        copy(column_.U(), projector_.U);
        break;
      }
      predict();
      if (round == max_rounds || !enlarge(width, j, tolerance)) break;
    }
    remember(j);
    move_column(width, j);
    effort_.work = column_.work + (passes_ += K_ * (40.0 * n_ + 3000));
    return plan_.judge(effort_.work, j + 1, n_);
  }

 private:
  static std::vector<View<T>> padded(std::span<const View<T>> Z) {
    std::vector<View<T>> views(Z.begin(), Z.end());
    for (View<T>& view : views) view.rows = round_up(view.rows, line);
    return views;
  }

  // Start from the last visit's values, and from those that other columns have found since.
  template <class Width>
  [[gnu::always_inline]] void recall(Width width, Index j) {
    const Columns::Column& own = X_.columns[j];
    auto& members = column_.members = own.rows;
    for (Index r = 0; r < std::ssize(members); ++r) place_[members[r]] = r;
    std::erase_if(X_.news[j], [&](Columns::Place place) { return place_[place.column] >= 0; });
    for (Index i : members) place_[i] = -1;
    for (const Columns::Place place : X_.news[j]) members.push_back(place.column);
    gather(width, j, 0);
    for (Index k = 0; k < K_; ++k) {
      column_.z[k] = Z_[k](j, j);
      Index r = 0;
      for (; r < std::ssize(own.rows); ++r) column_.x(r, k) = T(own.values[r * K_ + k]);
      for (const auto [other, index] : X_.news[j])
        column_.x(r++, k) = T(X_.columns[other].values[index * K_ + k]);
    }
    X_.news[j].clear();
  }

  template <class Width>
  [[gnu::always_inline]] void gather(Width width, Index j, Index known) {
    column_.panel = panel_;
    column_.index = j;
    column_.gather(width, known, projector_.C, variance_, projector_.costs);
  }

  template <class Width>
  [[gnu::always_inline]] void take_all_rows(Width width, Index j) {
    const auto rows = std::exchange(column_.members, std::vector<std::int32_t>(n_));
    const View<T> x = projector_.U.some_rows(0, std::ssize(rows));
    copy(column_.x.some_rows(0, x.rows), x);
    std::iota(column_.members.begin(), column_.members.end(), 0);
    gather(width, j, 0);
    for (Index k = 0; k < K_; ++k)
      for (Index r = 0; r < x.rows; ++r) column_.x(rows[r], k) = x(r, k);
  }

  // With the rest of the column held, 1 / d_k moves as z_k does. These are projected Newton steps
  // on sum_k w_k log(1 / d_k), damped to keep it finite. False if z is good enough as it is.
  bool move_diagonal(Index j, double tolerance) {
    std::vector<double> z = column_.z, d = column_.d, pressed(K_), change(K_);
    const double enough = std::max<double>(tolerance / 4, 8 * std::numeric_limits<T>::epsilon());
    for (int step = 0; step < max_diagonal_steps; ++step) {
      double fall = 0.5, largest = 0;
      for (Index k = 0; k < K_; ++k) change[k] = z[k] - variance_(j, k);
      projector_.press_diagonal(data_.scale[j], pressed = d, change);
      for (Index k = 0; k < K_; ++k) {
        change[k] -= z[k] - variance_(j, k);
        fall = std::max(fall, -change[k] * d[k]);
        largest = std::max(largest, std::abs(change[k]) / z[k]);
      }
      if (largest <= enough && !step) return false;
      for (Index k = 0; k < K_; ++k) {
        z[k] += change[k] * 0.5 / fall;
        d[k] = 1 / (1 / d[k] + change[k] * 0.5 / fall);
      }
      if (largest <= enough) break;
    }
    column_.z = z;
    return true;
  }

  // The U of the columns -G x / d, over all rows.
  [[gnu::always_inline]] void predict() {
    for (Index k = 0; k < K_; ++k) {
      const auto x = column_.x.column(k), U = projector_.U.column(k), C = projector_.C.column(k);
      used_.resize(column_.size());
      Index count = 0;
      for (Index r = 0; r < std::ssize(used_); count += x[r++] != 0) used_[count] = r;
      const T w = T(penalty_.weights[k]), share = T(-w / column_.d[k]);
#pragma omp simd
      for (Index i = 0; i < Z_[k].rows / line * line; ++i) U[i] = -w * C[i];
      add_combination(
          U, count, [&](Index r) { return Z_[k].column(column_.members[used_[r]]); },
          [&](Index r) { return share * x[used_[r]]; });
      passes_ += (2.0 * count + 16) * n_;
    }
  }

  // Adds the rows that are furthest outside the ball. False if all are inside.
  template <class Width>
  [[gnu::always_inline]] bool enlarge(Width width, Index j, double tolerance) {
    auto& members = column_.members;
    projector_.find_outside(width, members, false);
    const double least = std::max<double>(tolerance, 8 * std::numeric_limits<T>::epsilon());
    outside_.clear();
    for (Index r = 0; r < std::ssize(projector_.rows); ++r) {
      const Index i = projector_.rows[r];
      const bool uneven = X_.is_uneven(i, j);
      double excess = 0;
      for (Index k = 0; k < K_; ++k) {
        const double unit = uneven ? std::sqrt(variance_(i, k) * column_.z[k]) : 1;
        excess = std::max(excess, std::abs(projector_.beyond(r, k)) / (penalty_.weights[k] * unit));
      }
      if (excess > least) outside_.emplace_back(-excess, projector_.rows[r]);
    }
    if (outside_.empty()) return false;
    const Index known = column_.size(),
                room = std::min(std::max(min_additions, known), std::ssize(outside_));
    std::nth_element(outside_.begin(), outside_.begin() + room - 1, outside_.end());
    for (Index r = 0; r < room; ++r) members.push_back(outside_[r].second);
    gather(width, j, known);
    return true;
  }

  void remember(Index j) {
    auto& [rows, values] = X_.columns[j];
    rows.clear();
    values.clear();
    for (Index r = 0; r < column_.size(); ++r) {
      bool is_edge = false;
      for (Index k = 0; k < K_; ++k) is_edge |= column_.x(r, k) != 0;
      if (!is_edge) continue;
      X_.news[column_.members[r]].push_back({std::int32_t(j), std::int32_t(rows.size())});
      rows.push_back(column_.members[r]);
      for (Index k = 0; k < K_; ++k) values.push_back(column_.x(r, k));
    }
    X_.set_diagonal(j, column_.d, penalty_);
    for (Index k = 0; k < K_; ++k) weights_(j, k) = T(column_.d[k]);
  }

  // Over-relaxes, and projects.
  template <class Width>
  [[gnu::always_inline]] void move_column(Width width, Index j) {
    const Index padded = weights_.rows / line * line;
    const T relaxation = T(plan_.relaxation);
    for (Index k = 0; k < K_; ++k) {
      const auto U = projector_.U.column(k), C = projector_.C.column(k), Z = Z_[k].column(j);
      const T back = (1 - relaxation) * T(penalty_.weights[k]);
#pragma omp simd
      for (Index i = 0; i < padded; ++i) U[i] = relaxation * U[i] + back * (Z[i] - C[i]);
    }
    const Columns::Column& own = X_.columns[j];
    projector_.press(width, X_, j, own.rows,
                     [&](Index r, Index k) { return own.values[r * K_ + k]; });
    const auto move = vectors_.column(0), weighted = vectors_.column(1);
    for (Index k = 0; k < K_; ++k) {
      const auto U = projector_.U.column(k), C = projector_.C.column(k), Z = Z_[k].column(j),
                 weight = weights_.column(k);
      const T share = T(1 / penalty_.weights[k]), old = Z[j];
#pragma omp simd
      for (Index i = 0; i < padded; ++i) {
        const T entry = C[i] + share * U[i];
        move[i] = entry - Z[i];
        weighted[i] = move[i] * weight[i];
        Z[i] = entry;
      }
      move[j] = (Z[j] = T(column_.z[k])) - old;
      weighted[j] = move[j] * weight[j];
      effort_.change += sweeps::dot_padded(width, move, move);
      effort_.movement += sweeps::dot_padded(width, move, weighted) * column_.d[k] / share;
      for (Index other = panel_; other < std::min(panel_ + panel_width, n_); ++other)
        Z_[k](j, other) = Z[other];
    }
  }

  const Penalty& penalty_;
  const Data<double>& data_;
  View<double> variance_;
  Columns& X_;
  const sweeps::Plan& plan_;
  Index n_, K_, panel_ = 0;
  std::vector<View<T>> Z_;
  Projector<T> projector_;
  ColumnProblem<T> column_;
  Matrix<T> weights_, vectors_;  // X's diagonals; room for two columns
  std::vector<Index> place_, used_;
  std::vector<std::pair<double, std::int32_t>> outside_;
  Effort effort_;
  double passes_ = 0;
};

}  // namespace

template <class T>
Effort sweep(const Penalty& penalty, const Data<double>& data, View<double> variance,
             std::span<const View<T>> Z, Columns& X, const sweeps::Plan& plan) {
  return Sweeper<T>(penalty, data, variance, Z, X, plan).run();
}

template Effort sweep(const Penalty&, const Data<double>&, View<double>,
                      std::span<const View<float>>, Columns&, const sweeps::Plan&);
template Effort sweep(const Penalty&, const Data<double>&, View<double>,
                      std::span<const View<double>>, Columns&, const sweeps::Plan&);

}  // namespace jdspg::joint
