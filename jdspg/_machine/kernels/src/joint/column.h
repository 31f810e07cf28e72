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
#include "sweeps/gram.h"
#include "uneven.h"

namespace jdspg::joint {

template <class T>
class ColumnProblem {
  static constexpr Index line = cache_line / sizeof(T);
  // The objective may rise, but not above the highest of so many past values.
  static constexpr int memory = 10, max_steps = 2000;
  static constexpr T first_length = 0.3, longest = 1e4;
  // What a step takes for each group of an uneven row.
  static constexpr double uneven_work = 500;

 public:
  enum class End { solved, indefinite, too_slow };

  std::vector<std::int32_t> members;
  View<T> x;
  std::vector<double> z, d;
  Index panel = 0, index = 0;  // the first of the present panel, and this column
  double work = 0;             // multiply-adds, or their equivalent in time

  ColumnProblem(const Penalty& penalty, std::span<const View<T>> Z, const Columns& X)
      : z(penalty.groups()),
        d(z),
        w_(penalty.weights),
        K_(penalty.groups()),
        shrinker_(penalty.coupling, K_),
        uneven_(penalty.coupling, K_),
        Z_(Z),
        X_(X),
        parts_(K_) {}

  Index size() const { return std::ssize(members); }

  // Then the members are in order, and the columns of Z serve as they are.
  bool has_all_rows() const { return size() == Z_[0].columns; }

  // Of the columns -G x / d, on the working set.
  View<T> U() const { return U_; }

  // Members before `known` have been gathered already; the others start with x = 0.
  template <class Width>
  [[gnu::always_inline]] void gather(Width width, Index known, View<T> C, View<double> variance,
                                     Costs<T> costs) {
    const Index padded = round_up(size(), line);
    if (padded > storage_.rows || !storage_.rows) grow(known, sweeps::room_for<T>(padded));
    for (View<T>* part : blocks()) part->rows = padded;
    const auto pick = [&](std::span<T> from, std::span<T> to) {
      for (Index i = known; i < padded; ++i) to[i] = i < size() ? from[members[i]] : 0;
    };
    for (Index k = 0; k < K_; ++k) {
      if (!known) parts_[k].places.clear(), parts_[k].variables.clear();
      if (!has_all_rows())
        parts_[k].G.gather(width, Z_[k], members, parts_[k].variables, known > 0);
      ranges::fill(lacks_.column(k).subspan(known), 1);
      for (Index i = known; i < size(); ++i) diagonal_(i, k) = T(variance(members[i], k));
      ranges::fill(x.column(k).subspan(known), 0);
      pick(C.column(k), c_.column(k));
    }
    for (Index v = 0; const auto cost : {costs.positive, costs.negative, costs.strength})
      pick(cost, vectors_.column(v++));
    work += 30.0 * K_ * (size() - known);
  }

  // Goes on from x until a gradient step would move the columns of Z by less than `tolerance`.
  template <class Width>
  [[gnu::always_inline]] End solve(Width width, double tolerance) {
    if (!std::isfinite(evaluate(width, x, U_))) return End::indefinite;
    choose_metric();
    double noise = 0;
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

  // One group's G. Its x is zero in many rows that other groups need, and those get no column.
  struct Part {
    sweeps::Gram<T> G;
    std::vector<std::int32_t> places, variables;  // of its columns, in the working set and in Z
  };

  std::array<View<T>*, 8> blocks() {
    return {&x, &next_, &U_, &next_U_, &c_, &lacks_, &diagonal_, &vectors_};
  }

  void grow(Index known, Index capacity) {
    Matrix<T> larger(capacity, 7 * K_ + 7);
    for (Index first = 0; View<T>* part : blocks()) {
      const View<T> place = larger.some_columns(first, part == &vectors_ ? 7 : K_);
      if (known) copy(part->some_rows(0, known), place);
      *part = place;
      first += K_;
    }
    storage_ = std::move(larger);
  }

  Costs<T> costs() const { return {vectors_.column(0), vectors_.column(1), vectors_.column(2)}; }
  std::span<T> metric() const { return vectors_.column(3); }
  std::span<T> stride() const { return vectors_.column(4); }

  // The groups share each row's, as they are shrunk together. It is their largest curvature. Zeros
  // hold the uneven rows still, for `propose_unevenly`.
  [[gnu::always_inline]] void choose_metric() {
    const auto h = metric(), inverse = stride();
    for (Index i = 0; i < x.rows; ++i) h[i] = i >= size();
    for (Index k = 0; k < K_; ++k) {
      const T factor = T(w_[k] / d[k]);
      for (Index i = 0; i < size(); ++i) h[i] = std::max(h[i], factor * diagonal_(i, k));
    }
    for (Index i = 0; i < x.rows; ++i) inverse[i] = 1 / h[i];
    uneven_rows_.clear();
    for (Index i = 0; i < size(); ++i) {
      if (!X_.is_uneven(members[i], index)) continue;
      uneven_rows_.push_back(i);
      h[i] = inverse[i] = 0;
    }
  }

  // image = G_k v, after gathering any columns that v is the first to need.
  template <class Width>
  [[gnu::always_inline]] void multiply(Width width, Index k, std::span<T> v, std::span<T> image) {
    auto& [G, places, variables] = parts_[k];
    const auto lacks = lacks_.column(k), weights = vectors_.column(6);
    for (Index i = 0; i < std::ssize(v) / line * line; ++i) weights[i] = std::abs(v[i]);
    if (sweeps::dot_padded(width, weights, lacks) > 0) {
      const Index known = std::ssize(places);
      Index count = known;
      places.resize(size() + 1);
      for (std::int32_t i = 0; i < size(); count += weights[i] * lacks[i] > 0, ++i)
        places[count] = i;
      places.resize(count);
      for (Index q = known; q < count; ++q) {
        lacks[places[q]] = 0;
        variables.push_back(members[places[q]]);
      }
      work += 10.0 * size() * (count - known);
      sweeps::receive_rows(Z_[k], std::span(variables).subspan(known), panel, index);
      if (!has_all_rows()) G.gather(width, Z_[k], members, variables, true);
    }
    sweeps::take(width, v, places, weights);
    if (has_all_rows())
      sweeps::combine_columns<false>(width, Z_[k], variables, weights, image);
    else
      sweeps::multiply_padded(width, View<T>(G), weights, image);
    work += x.rows * std::ssize(places);
  }

  // Sets d and U. Returns the smooth part of the objective, less a constant; NaN if some G is
  // evidently indefinite.
  template <class Width>
  [[gnu::always_inline]] double evaluate(Width width, View<T> at, View<T> U) {
    double value = 0;
    for (Index k = 0; k < K_; ++k) multiply(width, k, at.column(k), U.column(k));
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
    work += K_ * (x.rows * (40.0 + K_) + 500);
    return value;
  }

  // Puts a step of this length in `next_`.
  template <int Bytes>
  [[gnu::always_inline]] Move propose(Width<Bytes> width, T length) {
    using R = Register<T, Bytes>;
    const auto h = metric(), inverse = stride(), lengths = vectors_.column(5);
    for (Index i = 0; i < x.rows; i += R::lanes) {
      const typename R::Type step = R::at(lengths[i]) = length * R::at(inverse[i]);
      for (Index k = 0; k < K_; ++k) R::at(next_(i, k)) = R::at(x(i, k)) + step * R::at(U_(i, k));
    }
    shrinker_.shrink(width, next_, costs(), lengths);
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

  // Their part of the step; and of the `Move`, which lacks their pull.
  Move propose_unevenly(double length) {
    double size = 0, residual = 0, penalty = 0;
    auto &u = uneven_.u, &h = uneven_.h;
    for (Index i : uneven_rows_) {
      for (Index k = 0; k < K_; ++k) {
        h[k] = w_[k] * diagonal_(i, k) / (d[k] * length);
        u[k] = U_(i, k) + h[k] * x(i, k);
      }
      uneven_.shrink(costs(), i);
      for (Index k = 0; k < K_; ++k) {
        const double change = double{next_(i, k) = T(uneven_.x[k])} - x(i, k), pull = h[k] * change;
        size += change * pull;
        residual += pull * pull / (w_[k] * w_[k] * diagonal_(i, k) * z[k]);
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
  std::span<const View<T>> Z_;
  const Columns& X_;
  std::vector<Index> uneven_rows_;
  std::vector<Part> parts_;
  std::vector<double> last_d_;
  Matrix<T> storage_;
  View<T> next_, U_, next_U_, c_, diagonal_, vectors_;
  View<T> lacks_;  // 1 where a group's G has no column
};

}  // namespace jdspg::joint
