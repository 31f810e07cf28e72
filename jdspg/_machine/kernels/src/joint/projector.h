// One column of all groups, and its projection on the ball. Few of its rows lie outside, so a quick
// test finds them, and only those are shrunk.
#pragma once

#include "problem.h"
#include "uneven.h"

namespace jdspg::joint {

template <class T>
class Projector {
  static constexpr Index line = cache_line / sizeof(T);

 public:
  Matrix<T> C, U;  // scaled, and zero beyond the last variable
  Costs<T> costs;
  // What `find_outside` leaves: some rows, and for each U less its projection. After `press`, that
  // is the new X times `Columns::stride`.
  std::vector<std::int32_t> rows;
  View<T> beyond;

  Projector(const Penalty& penalty, Index n)
      : C(round_up(n, line), penalty.groups()),
        U(C.rows, C.columns),
        penalty_(penalty),
        n_(n),
        shrinker_(penalty.coupling, C.columns),
        uneven_(penalty.coupling, C.columns),
        vectors_(C.rows, 8),
        packed_(C.rows, C.columns),
        flags_(round_up(n, cache_line)) {
    for (const View<T>& matrix : {View<T>(C), View<T>(U), View<T>(vectors_)})
      for (Index k = 0; k < matrix.columns; ++k) ranges::fill(matrix.column(k), 0);
    costs = costs_at(0);
    ranges::fill(ones(), 1);
  }

  // Takes column j, or only its rows below the diagonal. Those left out, and row j, have no bounds.
  template <class Entry>
  [[gnu::always_inline]] void load(const Data<Entry>& data, Index j, bool below) {
    first_ = below ? j / line * line : 0;
    const std::span<const double> scale = data.scale;
    const double own = scale[j], unit = own / penalty_.mass;
    for (Index k = 0; k < C.columns; ++k)
      each([=, from = data.C[k].column(j), to = C.column(k)](Index i) {
        to[i] = T(from[i] * (scale[i] * own));
      });
    const auto fill = [&](std::span<T> to, View<Entry> matrix, double everywhere) {
      if (!matrix.rows) return each([=](Index i) { to[i] = T(everywhere * (scale[i] * unit)); });
      each([=, from = matrix.column(j)](Index i) { to[i] = T(from[i] * (scale[i] * unit)); });
    };
    fill(costs.positive, data.positive, *data.positive.data);
    fill(costs.negative, data.negative, *data.negative.data);
    fill(costs.strength, {}, penalty_.strength);
    for (Index i = below ? first_ : j; i <= j; ++i)
      costs.positive[i] = costs.negative[i] = std::numeric_limits<T>::infinity();
  }

  // Runs visit(i) on the rows that were loaded.
  template <class Visit>
  [[gnu::always_inline]] void each(Visit visit) const {
    const Index first = first_, n = n_;
#pragma omp simd
    for (Index i = first; i < n; ++i) visit(i);
  }

  // Lists the `given` rows first, or if not `wanted` leaves them out; then the others that may be
  // outside.
  template <class Width>
  [[gnu::always_inline]] void find_outside(Width width, std::span<const std::int32_t> given,
                                           bool wanted) {
    const auto excess = vectors_.column(7);
    const std::span<Flag> flags = flags_;
    shrinker_.test(width, U.some_rows(first_, U.rows - first_), costs_at(0, first_),
                   excess.subspan(first_));
    std::fill_n(flags.begin(), first_, 0);
    each([=](Index i) { flags[i] = excess[i] > 0; });
    for (Index i : given) flags[i] = 0;
    rows.assign(given.begin(), wanted ? given.end() : given.begin());
    append_flagged(flags, rows);

    beyond = packed_.some_rows(0, round_up(std::ssize(rows), line));
    if (rows.empty()) return;
    const auto pack = [&](std::span<T> from, std::span<T> to) {
      std::fill_n(&to[beyond.rows - line], line, 0);
      for (Index r = 0; r < std::ssize(rows); ++r) to[r] = from[rows[r]];
    };
    for (Index k = 0; k < U.columns; ++k) pack(U.column(k), beyond.column(k));
    for (Index v = 0; v < 3; ++v) pack(vectors_.column(v), vectors_.column(3 + v));
    shrinker_.shrink(width, beyond, costs_at(3), ones());
  }

  // A gradient step X on the `edges` of column j, and the projection. It leaves U on the face of
  // the ball that X calls for. X(r, k) is the value at the r-th of them.
  template <class Width, class Values>
  [[gnu::always_inline]] void press(Width width, const Columns& columns, Index j,
                                    std::span<const std::int32_t> edges, Values X) {
    for (Index r = 0; r < std::ssize(edges); ++r) {
      const Index i = edges[r];
      const double stride = columns.stride(i, j);
      const bool uneven = columns.is_uneven(i, j);
      for (Index k = 0; k < U.columns; ++k)
        U(i, k) += T((uneven ? own_stride(columns, i, j, k) : stride) * X(r, k));
    }
    find_outside(width, edges, true);
    for (Index r = 0; r < std::ssize(rows); ++r)
      if (columns.is_uneven(rows[r], j)) shrink_unevenly(columns, r, j);
    for (Index k = 0; k < U.columns; ++k)
      for (Index r = 0; r < std::ssize(rows); ++r) U(rows[r], k) -= beyond(r, k);
  }

  // The same for a coupled entry of the diagonal, with the values d in X, and `added` to Z. It
  // changes both.
  void press_diagonal(double scale, std::span<double> d, std::span<double> added) {
    const std::span<const double> w = penalty_.weights;
    for (Index k = 0; k < U.columns; ++k) {
      uneven_.h[k] = w[k] / (d[k] * d[k]);
      uneven_.u[k] = w[k] * (added[k] + 1 / d[k]);
    }
    uneven_.shrink(0, 0, penalty_.strength * scale * scale / penalty_.mass);
    for (Index k = 0; k < U.columns; ++k) {
      d[k] = uneven_.x[k];
      added[k] = (uneven_.u[k] - uneven_.h[k] * d[k]) / w[k];
    }
  }

 private:
  double own_stride(const Columns& columns, Index i, Index j, Index k) const {
    return penalty_.weights[k] / (columns.diagonal(i, k) * columns.diagonal(j, k));
  }

  // Redoes the r-th of the `rows`, so that U less `beyond` is the projection in their own metric.
  void shrink_unevenly(const Columns& columns, Index r, Index j) {
    const Index i = rows[r];
    for (Index k = 0; k < U.columns; ++k) {
      uneven_.u[k] = U(i, k);
      uneven_.h[k] = own_stride(columns, i, j, k);
    }
    uneven_.shrink(costs, i);
    const double stride = columns.stride(i, j);
    for (Index k = 0; k < U.columns; ++k) {
      beyond(r, k) = T(stride * uneven_.x[k]);
      U(i, k) = T(uneven_.u[k] - uneven_.h[k] * uneven_.x[k]) + beyond(r, k);
    }
  }

  Costs<T> costs_at(Index v, Index first = 0) const {
    const View<T> part = vectors_.some_rows(first, vectors_.rows - first);
    return {part.column(v), part.column(v + 1), part.column(v + 2)};
  }
  std::span<T> ones() const { return vectors_.column(6); }

  const Penalty& penalty_;
  Index n_, first_ = 0;
  Shrinker<T> shrinker_;
  UnevenShrinker uneven_;
  Matrix<T> vectors_, packed_;
  std::vector<Flag> flags_;
};

}  // namespace jdspg::joint
