// The problem of one column of all groups, on its working set.
//
// With G_k the rest of Z_k, and z_k its diagonal entry, the column (d_k, x_k) of X_k minimises
//
//     sum_k w_k ((x_k' G_k x_k / d_k + z_k d_k - log d_k) / 2 + c_k' x_k) + sum_i P(x_1[i], ...,
//     x_K[i]).
//
// The best d_k has a closed form. What is left is convex in x, with the gradient -U, and the best
// column of Z_k is -G_k x_k / d_k. Proximal gradient steps with spectral lengths solve it: they
// take all rows at once, so the proximal map fills vector registers, as coordinate descent could
// not.
#pragma once

#include <array>

#include "problem.h"
#include "rest.h"
#include "uneven.h"

namespace jdspg::joint {

// In each matrix here, a row is a member of the working set and a column a group. Zeros pad the
// rows to whole cache lines.
template <class T>
class ColumnProblem : public WorkingSet {
  static constexpr Index line = cache_line / sizeof(T);
  // The objective may rise, but not above the highest of so many past values.
  static constexpr int memory = 10, max_steps = 2000;
  static constexpr T first_length = 0.3, longest = 1e4;
  // What a step takes for each group of an uneven row.
  static constexpr double uneven_work = 500;

 public:
  enum class End { solved, indefinite, too_slow };

  View<T> x;
  std::vector<double> z, d;
  double work = 0;  // multiply-adds, or their equivalent in time

  ColumnProblem(const Penalty& penalty, std::span<const View<T>> Z, const Columns& X)
      : z(penalty.groups()),
        d(z),
        w_(penalty.weights),
        K_(penalty.groups()),
        shrinker_(penalty.coupling, K_),
        uneven_(penalty.coupling, K_),
        X_(X),
        G_(Z.begin(), Z.end()) {
    const Index room = round_up(Z[0].columns, line);
    for (View<T>* matrix : matrices()) *matrix = storage_.emplace_back(room, K_);
    for (std::span<T>* vector : vectors()) *vector = storage_.emplace_back(room, 1).column(0);
  }

  bool has_all_rows() const { return G_[0].is_whole(*this); }

  // Of the columns -G x / d, on the working set.
  View<T> U() const { return U_; }

  // Members before `known` have been gathered already; the others start with x = 0.
  template <class Width>
  [[gnu::always_inline]] void gather(Width width, Index known, View<T> C, View<double> variance,
                                     Costs<T> costs) {
    const Index padded = round_up(size(), line);
    for (View<T>* matrix : matrices()) matrix->rows = padded;
    for (std::span<T>* vector : vectors()) *vector = std::span(vector->data(), padded);
    const auto pick = [&](std::span<T> from, std::span<T> to) {
      for (Index i = known; i < padded; ++i) to[i] = i < size() ? from[members[i]] : 0;
    };
    for (Index k = 0; k < K_; ++k) {
      G_[k].extend(width, *this, known);
      for (Index i = known; i < size(); ++i) variance_(i, k) = T(variance(members[i], k));
      ranges::fill(x.column(k).subspan(known), 0);
      pick(C.column(k), c_.column(k));
    }
    pick(costs.positive, costs_.positive);
    pick(costs.negative, costs_.negative);
    pick(costs.strength, costs_.strength);
    work += 30.0 * K_ * (size() - known);
  }

  // Goes on from x until a gradient step would move the columns of Z by less than `tolerance`.
  template <class Width>
  [[gnu::always_inline]] End solve(Width width, double tolerance) {
    if (!std::isfinite(evaluate(width, x, U_))) return End::indefinite;
    choose_metric();
    double noise = 0;  // the rounding in an entry of a column of Z
    for (Index k = 0; k < K_; ++k)
      noise = std::max(noise, std::numeric_limits<T>::epsilon() * d[k] * z[k]);
    const double enough = K_ * (tolerance * tolerance + 64 * noise * noise * size());
    std::array<double, memory> past;
    past.fill(INFINITY);
    T length = first_length;
    for (int step = 0, taken = 0; step < max_steps; ++step) {
      const Move move = propose(width, length);
      if (move.residual <= enough) return End::solved;
      last_d_ = d;
      const double value = evaluate(width, next_, next_U_) + move.penalty;
      if (!std::isfinite(value)) return End::indefinite;
      if (value > *std::max_element(past.begin(), past.end()) + 64 * K_ * noise) {
        d = last_d_;
        length /= 4;
        continue;
      }
      if (!taken) past.fill(value);
      past[taken++ % memory] = value;
      // The next length is that of Barzilai and Borwein, unless the step met no curvature.
      const T bend = curvature(width);
      length = bend * longest > move.size ? move.size / bend : std::min(2 * length, longest);
      std::swap(x, next_);
      std::swap(U_, next_U_);
    }
    return End::too_slow;
  }

 private:
  struct Move {
    T size;      // squared, in the metric
    T residual;  // squared, in the units of Z
    T penalty;   // of the new point
  };

  std::array<View<T>*, 6> matrices() { return {&x, &next_, &U_, &next_U_, &c_, &variance_}; }
  std::array<std::span<T>*, 6> vectors() {
    return {&costs_.positive, &costs_.negative, &costs_.strength, &metric_, &stride_, &scratch_};
  }

  // The groups of a row are shrunk together, so they share its metric: their largest curvature.
  // A row is uneven if those are far apart. Zeros hold it still, and `propose_unevenly` moves it.
  [[gnu::always_inline]] void choose_metric() {
    const auto h = metric_, inverse = stride_;
    for (Index i = 0; i < x.rows; ++i) h[i] = i >= size();
    for (Index k = 0; k < K_; ++k) {
      const T factor = T(w_[k] / d[k]);
      for (Index i = 0; i < size(); ++i) h[i] = std::max(h[i], factor * variance_(i, k));
    }
    for (Index i = 0; i < x.rows; ++i) inverse[i] = 1 / h[i];
    uneven_rows_.clear();
    for (Index i = 0; i < size(); ++i) {
      if (!X_.is_uneven(members[i], index)) continue;
      uneven_rows_.push_back(i);
      h[i] = inverse[i] = 0;
    }
  }

  // Sets d and U. Returns the smooth part of the objective, less a constant; NaN if some G is
  // evidently indefinite.
  template <class Width>
  [[gnu::always_inline]] double evaluate(Width width, View<T> at, View<T> U) {
    double value = 0;
    for (Index k = 0; k < K_; ++k)
      work += G_[k].multiply(width, *this, at.column(k), U.column(k), scratch_);
    for (Index k = 0; k < K_; ++k) {
      const auto own = at.column(k), u = U.column(k), c = c_.column(k);
      const double square = sweeps::dot_padded(width, own, u);
      if (square < 0) return NAN;
      d[k] = (1 + std::sqrt(1 + 4 * z[k] * square)) / (2 * z[k]);
      const T w = T(w_[k]), share = T(w_[k] / d[k]);
#pragma omp simd
      for (Index i = 0; i < x.rows / line * line; ++i) u[i] = -share * u[i] - w * c[i];
      value += w_[k] * (z[k] * d[k] + sweeps::dot_padded(width, own, c));
    }
    for (Index k = 0; k < K_; ++k) value -= w_[k] / 2 * std::log(T(d[k]));
    work += K_ * (x.rows * (40.0 + std::min(K_, most_in_registers)) + 500);
    return value;
  }

  // Puts a step of this length in `next_`.
  template <int Bytes>
  [[gnu::always_inline]] Move propose(Width<Bytes> width, T length) {
    using R = Register<T, Bytes>;
    const auto h = metric_, inverse = stride_, lengths = scratch_;
    for (Index i = 0; i < x.rows; i += R::lanes) {
      const typename R::Type step = R::at(lengths[i]) = length * R::at(inverse[i]);
      for (Index k = 0; k < K_; ++k) R::at(next_(i, k)) = R::at(x(i, k)) + step * R::at(U_(i, k));
    }
    shrinker_.shrink(width, next_, costs_, lengths);
    const Move move = propose_unevenly(length);
    typename R::Type size{}, residual{}, penalty{};
    for (Index k = 0; k < K_; ++k) {
      const T share = T(1 / w_[k]), rate = 1 / length;
      for (Index i = 0; i < x.rows; i += R::lanes) {
        const typename R::Type change = R::at(next_(i, k)) - R::at(x(i, k)),
                               pull = change * R::at(h[i]) * rate;
        size += change * pull;
        residual += pull * share * (pull * share);
        // U less that pull is a subgradient of P, which is homogeneous.
        penalty += (R::at(U_(i, k)) - pull) * R::at(next_(i, k));
      }
    }
    return {move.size + R::sum(size) * length, move.residual + R::sum(residual),
            move.penalty + R::sum(penalty)};
  }

  // Puts the step of the uneven rows in `next_`, and returns what it adds to the `Move`.
  Move propose_unevenly(double length) {
    double size = 0, residual = 0, penalty = 0;
    auto &u = uneven_.u, &h = uneven_.h;
    for (Index i : uneven_rows_) {
      for (Index k = 0; k < K_; ++k) {
        h[k] = w_[k] * variance_(i, k) / (d[k] * length);
        u[k] = U_(i, k) + h[k] * x(i, k);
      }
      uneven_.shrink(costs_, i);
      for (Index k = 0; k < K_; ++k) {
        const double change = double{next_(i, k) = T(uneven_.x[k])} - x(i, k), pull = h[k] * change;
        size += change * pull;
        residual += pull * pull / (w_[k] * w_[k] * variance_(i, k) * z[k]);
        penalty -= pull * next_(i, k);
      }
    }
    work += uneven_work * K_ * std::ssize(uneven_rows_);
    return {T(size * length), T(residual), T(penalty)};
  }

  // The step times the change in the gradient.
  template <int Bytes>
  [[gnu::always_inline]] T curvature(Width<Bytes>) const {
    using R = Register<T, Bytes>;
    typename R::Type sum{};
    for (Index k = 0; k < K_; ++k)
      for (Index i = 0; i < x.rows; i += R::lanes)
        sum += (R::at(next_(i, k)) - R::at(x(i, k))) * (R::at(U_(i, k)) - R::at(next_U_(i, k)));
    return R::sum(sum);
  }

  std::span<const double> w_;
  Index K_;
  Shrinker<T> shrinker_;
  UnevenShrinker uneven_;
  const Columns& X_;
  std::vector<Rest<T>> G_;
  std::vector<Index> uneven_rows_;
  std::vector<double> last_d_;
  std::vector<Matrix<T>> storage_;  // for the matrices and vectors below, and for x
  View<T> U_, next_, next_U_;       // `next_` is the proposed x
  View<T> c_, variance_;            // the column of C, and the diagonal of G
  Costs<T> costs_;
  std::span<T> metric_, stride_, scratch_;  // the stride is one over the metric
};

}  // namespace jdspg::joint
