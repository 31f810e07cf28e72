// The problem of one column of Z, on its working set.
//
// With G the rest of Z, the column z adds log(1 - z' inv(G) z) to logdet Z. So the best z in
// low <= z <= high is G beta, for the beta that minimises
//
//     beta' G beta / 2 - sum_i beta_i (beta_i > 0 ? low_i : high_i).
//
// That is a lasso. G has a unit diagonal, and X's column is (1, -beta) / (1 - beta' G beta).
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

#include "gram.h"
#include "lapack.h"
#include "matrix.h"
#include "registers.h"
#include "vector.h"

namespace jdspg::sweeps {

template <class T>
class Lasso {
  static constexpr Index line = cache_line / sizeof(T);
  // Conjugate gradients run this many steps between looks at the signs.
  static constexpr int steps_per_round = 8, max_rounds = 60;

 public:
  // Each vector is zero from `size()` to the end of its last cache line, so no loop has a tail.
  std::span<T> beta, low, high, fitted;  // fitted = G beta
  std::vector<std::int32_t> members;
  double work = 0;  // multiply-adds, or their equivalent in time

  Index size() const { return std::ssize(members); }

  // Takes G from Z, and the bounds from those of the whole column. Members before `known` have
  // been gathered already; the others start with beta = 0.
  template <class Width>
  [[gnu::always_inline]] void gather(Width width, View<T> Z, Index known, std::span<T> lows,
                                     std::span<T> highs) {
    const Index k = size(), padded = round_up(k, line);
    if (padded > vectors_.rows) grow(known, room_for<T>(padded));
    for (Index v = 0; auto* vector : {&beta, &low, &high, &fitted, &residual_, &direction_, &image_,
                                      &free_, &start_})
      *vector = vectors_.column(v++).first(padded);
    G_.gather(width, Z, members, members, known > 0);
    for (Index i = known; i < padded; ++i) {
      beta[i] = 0;
      low[i] = i < k ? lows[members[i]] : 0;
      high[i] = i < k ? highs[members[i]] : 0;
    }
    work += 10.0 * (k * k - known * known);
  }

  // Goes on from `beta` until no single coefficient could move by more than `tolerance`.
  template <class Width>
  [[gnu::always_inline]] void solve(Width width, T tolerance) {
    multiply(width, beta, fitted);
    for (int round = 0; round < max_rounds; ++round) {
      const auto [outside, inside] = violations(tolerance);
      if (!outside && !inside) return;
      if (outside) descend();
      ranges::copy(beta, start_.begin());
      const T before = objective(width);
      // Once they have cost as much as a factorisation, G is evidently ill-conditioned.
      if (round < 2 + size() / (2 * steps_per_round)) {
        conjugate_gradients(width, tolerance);
      } else if (!factor_and_solve(width)) {
        return;
      }
      keep_signs(width, before);
    }
  }

  // 1 / X_jj. Errors in beta enter only through their squares.
  template <class Width>
  [[gnu::always_inline]] T schur_complement(Width width) {
    return 1 + 2 * objective(width);
  }

  // The bound that z_i rests on, for a coefficient that is not zero.
  [[gnu::always_inline]] T bound(Index i) const { return beta[i] > 0 ? low[i] : high[i]; }

 private:
  void grow(Index known, Index capacity) {
    Matrix<T> vectors(capacity, 9);
    if (known) copy(vectors_.some_rows(0, known), vectors);
    vectors_ = std::move(vectors);
  }

  template <class Width>
  [[gnu::always_inline]] void multiply(Width width, std::span<T> v, std::span<T> result) {
    multiply_padded(width, G_, v, result);
    work += G_.rows * G_.columns + 500;
  }

  template <class Visit>
  [[gnu::always_inline]] void each(Visit visit) {
    const Index padded = G_.rows / line * line;
#pragma omp simd
    for (Index i = 0; i < padded; ++i) visit(i);
  }

  // Runs visit(i, beta_i, low_i, high_i, fitted_i). With nothing left to load under a condition, a
  // compiler can vectorise choices between these.
  template <class Visit>
  [[gnu::always_inline]] void each_coefficient(Visit visit) {
    each([=, b = beta, l = low, h = high, f = fitted](Index i) {
      visit(i, b[i], l[i], h[i], f[i]);
    });
  }

  // The best value of one coefficient, with the others held.
  [[gnu::always_inline]] T best(Index i) const {
    const T rest = fitted[i] - beta[i];
    return clip(rest, low[i], high[i]) - rest;
  }

  template <class Width>
  [[gnu::always_inline]] T objective(Width width) {
    each_coefficient([terms = image_](Index i, T b, T l, T h, T f) {
      terms[i] = f / 2 - (b > 0 ? l : 0) - (b < 0 ? h : 0);
    });
    return dot_padded(width, beta, image_);
  }

  // Whether a zero coefficient should move by more than `tolerance`, and whether another should.
  [[gnu::always_inline]] std::pair<bool, bool> violations(T tolerance) const {
    using Count = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
    const Index padded = G_.rows / line * line;
    Count kinds = 0;
    for (Index i = 0; i < padded; ++i) {
      const Count kind = 1 + (beta[i] != 0), violated = std::abs(best(i) - beta[i]) > tolerance;
      kinds |= kind & -violated;
    }
    return {kinds & 1, kinds & 2};
  }

  [[gnu::always_inline]] void set(Index j, T value) {
    const T change = value - beta[j];
    const auto column = G_.column(j);
    beta[j] = value;
    each([&](Index i) { fitted[i] += change * column[i]; });
    work += G_.rows + 200;
  }

  // Coordinate descent on the coefficients that are zero.
  [[gnu::always_inline]] void descend() {
    for (Index j = 0; j < size(); ++j)
      if (beta[j] == 0 && (fitted[j] < low[j] || fitted[j] > high[j])) set(j, best(j));
  }

  // With the signs held, the minimum has z on its bounds wherever beta is not zero.
  [[gnu::always_inline]] void hold_signs() {
    each_coefficient([free = free_, r = residual_, d = direction_](Index i, T b, T l, T h, T f) {
      free[i] = b == 0 ? 0 : 1;
      d[i] = r[i] = (b > 0 ? l - f : 0) + (b < 0 ? h - f : 0);
    });
  }

  template <class Width>
  [[gnu::always_inline]] void conjugate_gradients(Width width, T tolerance) {
    hold_signs();
    T norm = dot_padded(width, residual_, residual_);
    for (int step = 0; step < steps_per_round && norm > tolerance * tolerance; ++step) {
      multiply(width, direction_, image_);
      const T curvature = dot_padded(width, direction_, image_), length = norm / curvature;
      if (!(curvature > 0)) return;
      each([&](Index i) {
        beta[i] += length * direction_[i];
        fitted[i] += length * image_[i];
        residual_[i] -= length * free_[i] * image_[i];
      });
      const T next = dot_padded(width, residual_, residual_), share = next / norm;
      each([&](Index i) { direction_[i] = residual_[i] + share * direction_[i]; });
      norm = next;
    }
  }

  template <class Width>
  [[gnu::always_inline]] bool factor_and_solve(Width width) {
    hold_signs();
    const Index k = size();
    if (factor_.rows < k) factor_ = Matrix<T>(vectors_.rows, vectors_.rows);
    const View<T> L = factor_.part(0, 0, k, k);
    for (Index j = 0; j < k; ++j) {
      for (Index i = j; i < k; ++i) L(i, j) = G_(i, j) * free_[i] * free_[j];
      L(j, j) = 1;
    }
    work += k * k * (k / 2.0 + 30) + 5000;
    if (!lapack::potrf(L)) return false;
    lapack::potrs(L, direction_.first(k));
    each([&](Index i) { beta[i] += direction_[i]; });
    multiply(width, beta, fitted);
    return true;
  }

  // Coefficients that have crossed their kinks since `start_` go back to zero. If that loses what
  // the step gained, stop instead at the first crossing, up to which the objective only falls.
  template <class Width>
  [[gnu::always_inline]] void keep_signs(Width width, T before) {
    T share = 1;
    Index first = -1;
    for (Index j = 0; j < size(); ++j) {
      direction_[j] = beta[j] - start_[j];
      if (beta[j] * start_[j] >= 0 || low[j] == high[j]) continue;
      if (-start_[j] / direction_[j] <= share) {
        share = -start_[j] / direction_[j];
        first = j;
      }
      set(j, 0);
    }
    if (first < 0 || objective(width) <= before) return;
    each([&](Index i) { beta[i] = start_[i] + share * direction_[i]; });
    beta[first] = 0;
    multiply(width, beta, fitted);
  }

  Matrix<T> vectors_, factor_;
  Gram<T> G_;
  std::span<T> residual_, direction_, image_, free_, start_;
};

}  // namespace jdspg::sweeps
