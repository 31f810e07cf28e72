#include "sweep.h"

#include <limits>
#include <utility>

#include "lasso.h"
#include "panels.h"
#include "processor.h"

namespace jdspg::sweeps {
namespace {

// A working set grows by at most this many entries at once, or doubles.
constexpr Index min_additions = 16, max_enlargements = 12;
// In search of a feasible Z: the Schur complement that counts as none, the one that a column is
// shrunk to, and the share that it keeps at each later visit.
constexpr double least_schur = 1e-9, first_schur = 0.1, kept_share = 0.5;
// A larger Z leaves a core's own cache, and everything takes half as long again.
constexpr std::size_t cache_bytes = 2 << 20;

template <class T>
class Sweeper {
  static constexpr Index line = cache_line / sizeof(T);

 public:
  Sweeper(const Box& box, View<T> Z, Columns& X, const Plan& plan)
      : box_(box), X_(X), plan_(plan), n_(box.size()), Z_(Z), flags_(round_up(n_, cache_line)) {
    Z_.rows = round_up(n_, line);
    vectors_ = Matrix<T>(Z_.rows, 6);
    for (Index v = 0; auto* vector : {&low_, &high_, &target_, &weight_, &move_, &weighted_}) {
      *vector = vectors_.column(v++);
      ranges::fill(*vector, 0);
    }
    ranges::copy(X.diagonal, weight_.begin());
  }

  Effort run() { return sweep_by_panels<T>(*this, {&Z_, 1}, panel_, effort_); }

  template <class Width>
  [[gnu::always_inline]] Effort::End update(Width width, Index j) {
    const auto column = Z_.column(j), low = low_, high = high_;
    box_.down_column(j, 0, [=](Index i, double C, double lower, double upper, double scale) {
      low[i] = static_cast<T>((C + lower) * scale);
      high[i] = static_cast<T>((C + upper) * scale);
    });
    if (!X_.reach.empty()) shrink_bounds(j);
    // Column j is no regressor of its own.
    low[j] = -(high[j] = std::numeric_limits<T>::infinity());
    recall(width, j);
    const T tolerance = column_tolerance(j);
    for (Index round = 0;; ++round) {
      lasso_.solve(width, tolerance);
      predict();
      if (round == max_enlargements || !enlarge(width, j, tolerance)) break;
    }
    T schur = lasso_.schur_complement(width);
    if (!X_.reach.empty()) schur = extend_reach(j, schur);
    if (!(schur > 0)) return Effort::End::indefinite;
    remember(j, 1 / schur);

    const auto target = target_, move = move_, weighted = weighted_, weight = weight_;
    const T relaxation = static_cast<T>(plan_.relaxation);
    target[j] = column[j] = 1;
#pragma omp simd
    for (Index i = 0; i < Z_.rows / line * line; ++i) {
      const T old = column[i], further = old + relaxation * (target[i] - old);
      column[i] = clip(further, low[i], high[i]);
      move[i] = column[i] - old;
      weighted[i] = move[i] * weight[i];
    }
    // Where X is not zero, Z is exactly on its bound.
    for (Index k = 0; k < lasso_.size(); ++k)
      if (lasso_.beta[k] != 0) column[lasso_.members[k]] = lasso_.bound(k);
    effort_.change += dot_padded(width, move, move);
    effort_.movement += dot_padded(width, move, weighted) / schur;
    for (Index other = panel_; other < std::min(panel_ + panel_width, n_); ++other)
      Z_(j, other) = column[other];
    passes_ += 25.0 * n_ + 5000;
    const bool in_cache = n_ * n_ * sizeof(T) <= cache_bytes;
    effort_.work = (lasso_.work + passes_) * (in_cache ? 1 : 1.5);
    return plan_.judge(effort_.work, j + 1, n_);
  }

 private:
  void shrink_bounds(Index j) {
    if (X_.reach[j] == 0) X_.reach[j] = 1;
    for (Index i = 0; i < n_; ++i) {
      const T factor = static_cast<T>(X_.reach[i] * X_.reach[j]);
      for (T* bound : {&low_[i], &high_[i]}) *bound = factor > 0 ? *bound * factor : 0;
    }
  }

  // Scaling a column by r turns its Schur complement s into 1 - r^2 (1 - s). On the first visit,
  // shrink it if s is not positive. On later ones, spend a share of s on stretching it. Returns the
  // new s, or zero if there is nothing left to spend.
  T extend_reach(Index j, T schur) {
    const bool first = !plan_.look_at_bounds;
    if (first ? schur > least_schur : X_.reach[j] == 1) return schur;
    if (!first && schur < least_schur) return 0;
    const double wanted = first ? first_schur : kept_share * schur;
    const double reach = std::min(1.0, X_.reach[j] * std::sqrt((1 - wanted) / (1 - schur)));
    const T r = static_cast<T>(reach / std::exchange(X_.reach[j], reach));
    for (auto vector : {Z_.column(j), low_, high_, target_, lasso_.beta, lasso_.low, lasso_.high})
      for (T& entry : vector) entry *= r;
    return 1 - r * r * (1 - schur);
  }

  // An error beyond the smallest eigenvalue of Z, of which 1 / X_jj is a guess, could make it
  // indefinite.
  T column_tolerance(Index j) const {
    const double floor = 4 * std::numeric_limits<T>::epsilon();
    return static_cast<T>(std::max(floor, std::min(plan_.tolerance, 0.02 / X_.diagonal[j])));
  }

  // Start from the last visit's coefficients, and from the entries that other columns have since
  // put on their bounds.
  template <class Width>
  [[gnu::always_inline]] void recall(Width width, Index j) {
    const auto& known = X_.coefficients[j];
    auto& members = lasso_.members;
    members.resize(known.size());
    ranges::transform(known, members.begin(), [](auto& entry) { return entry.row; });
    if (plan_.look_at_bounds) {
      const auto column = Z_.column(j), low = low_, high = high_;
      append_where([=](Index i) { return Flag{column[i] <= low[i]} | Flag{column[i] >= high[i]}; });
    }
    gather(width, j, 0);
    for (Index k = 0; k < std::ssize(known); ++k) lasso_.beta[k] = static_cast<T>(known[k].beta);
  }

  // Appends to the working set the other rows for which `condition` holds.
  template <class Condition>
  [[gnu::always_inline]] void append_where(Condition condition) {
    const std::span<Flag> flags = flags_;
#pragma omp simd
    for (Index i = 0; i < n_; ++i) flags[i] = condition(i);
    for (Index member : lasso_.members) flags[member] = 0;
    append_flagged(flags, lasso_.members);
  }

  template <class Width>
  [[gnu::always_inline]] void gather(Width width, Index j, Index known) {
    receive_rows(Z_, std::span(lasso_.members).subspan(known), panel_, j);
    lasso_.gather(width, Z_, known, low_, high_);
  }

  // target = Z beta, over all rows.
  [[gnu::always_inline]] void predict() {
    used_.resize(lasso_.size());
    Index count = 0;
    for (Index k = 0; k < std::ssize(used_); count += lasso_.beta[k++] != 0) used_[count] = k;
    used_.resize(count);
    ranges::fill(target_, 0);
    add_combination(
        target_, std::ssize(used_), [&](Index k) { return Z_.column(lasso_.members[used_[k]]); },
        [&](Index k) { return lasso_.beta[used_[k]]; });
    passes_ += (2.0 * std::ssize(used_) + 8) * n_;
  }

  // Adds the rows where `target` is furthest outside the box. False if it is inside.
  template <class Width>
  [[gnu::always_inline]] bool enlarge(Width width, Index j, T tolerance) {
    const auto excess = [target = target_, low = low_, high = high_](Index i) {
      return std::abs(target[i] - clip(target[i], low[i], high[i]));
    };
    auto& members = lasso_.members;
    const Index known = lasso_.size(), room = std::max(min_additions, known);
    append_where([=](Index i) { return excess(i) > tolerance; });
    if (lasso_.size() == known) return false;
    if (lasso_.size() > known + room) {
      std::nth_element(members.begin() + known, members.begin() + known + room, members.end(),
                       [=](Index a, Index b) { return excess(a) > excess(b); });
      members.resize(known + room);
    }
    gather(width, j, known);
    return true;
  }

  void remember(Index j, T diagonal) {
    auto& kept = X_.coefficients[j];
    kept.resize(used_.size());
    for (Index k = 0; k < std::ssize(used_); ++k)
      kept[k] = {lasso_.members[used_[k]], lasso_.beta[used_[k]]};
    X_.diagonal[j] = weight_[j] = diagonal;
  }

  const Box& box_;
  Columns& X_;
  const Plan& plan_;
  Index n_, panel_ = 0;
  View<T> Z_;
  Matrix<T> vectors_;
  std::span<T> low_, high_, target_, weight_, move_, weighted_;
  std::vector<Flag> flags_;
  std::vector<Index> used_;
  Lasso<T> lasso_;
  Effort effort_;
  double passes_ = 0;
};

}  // namespace

template <class T>
Effort sweep(const Box& box, View<T> Z, Columns& X, const Plan& plan) {
  return Sweeper<T>(box, Z, X, plan).run();
}

template Effort sweep(const Box&, View<float>, Columns&, const Plan&);
template Effort sweep(const Box&, View<double>, Columns&, const Plan&);

}  // namespace jdspg::sweeps
