// The proximal map of a joint penalty, for many entries at once. `uneven.h` has the general case.
// Here the groups share their metric, so the coupling's map and the soft threshold act in turn.
//
// In every matrix here a row is an entry and a column a group. Rows come in whole cache lines.
#pragma once

#include <cmath>
#include <cstdint>
#include <limits>

#include "chain.h"
#include "matrix.h"
#include "vector.h"

namespace jdspg::joint {

// As the `sweep` of `Group` and of `Fused` numbers them.
enum class Coupling : std::int32_t { group, consecutive, all };

// Up to so many groups, quadratic work in vector registers beats the linear work of a `Chain`.
constexpr Index most_in_registers = 128;

// For each row.
template <class T>
struct Costs {
  std::span<T> positive, negative, strength;
};

template <class T>
class Shrinker {
 public:
  Shrinker(Coupling coupling, Index groups)
      : coupling_(coupling),
        K_(groups),
        scratch_(cache_line / sizeof(T), 4 * groups),
        chain_(groups) {
    for (Index k = 0; k <= groups; ++k) reciprocal_.push_back(k ? T(1) / k : 0);
  }

  // Replaces V by the X that minimises |X - V|^2 / 2 plus each row's penalty times its `length`.
  template <int Bytes>
  [[gnu::always_inline]] void shrink(Width<Bytes>, View<T> V, Costs<T> costs, std::span<T> length) {
    using R = Register<T, Bytes>;
    for (Index i = 0; i < V.rows; i += R::lanes) {
      const View<T> rows = V.some_rows(i, R::lanes);
      const typename R::Type step = R::at(length[i]), strength = step * R::at(costs.strength[i]),
                             high = step * R::at(costs.positive[i]),
                             low = -step * R::at(costs.negative[i]);
      if (coupling_ != Coupling::group && K_ > most_in_registers) {
        for (Index row = i; row < i + R::lanes; ++row)
          fuse(V, row, length[row] * costs.strength[row]);
      } else if (coupling_ == Coupling::consecutive) {
        smooth<R>(rows, strength, strength);
      } else if (coupling_ == Coupling::all) {
        pool<R>(rows, strength);
      }
      for (Index k = 0; k < K_; ++k) {
        typename R::Type inside = R::at(rows(0, k));
        clamp(inside, low, high);
        R::at(rows(0, k)) -= inside;
      }
      if (coupling_ == Coupling::group) contract<R>(rows, strength);
    }
  }

  // Makes `excess` positive in every row that `shrink` would not set to zero, and in few others.
  template <int Bytes>
  [[gnu::always_inline]] void test(Width<Bytes>, View<T> V, Costs<T> costs,
                                   std::span<T> excess) const {
    using R = Register<T, Bytes>;
    using Vector = typename R::Type;
    for (Index i = 0; i < V.rows; i += R::lanes) {
      const Vector strength = R::at(costs.strength[i]), high = R::at(costs.positive[i]),
                   low = -R::at(costs.negative[i]);
      Vector worst{}, up{}, down{};
      if (coupling_ == Coupling::group) {
        for (Index k = 0; k < K_; ++k) {
          Vector inside = R::at(V(i, k));
          clamp(inside, low, high);
          worst += (R::at(V(i, k)) - inside) * (R::at(V(i, k)) - inside);
        }
        R::at(excess[i]) = worst - strength * strength;
        continue;
      }
      // No run of groups may pull harder, up or down, than the links at its ends can hold. All
      // pairs hold at least as much as the consecutive ones.
      for (Index k = 0; k < K_; ++k) {
        raise(up, -strength);
        raise(down, -strength);
        up += R::at(V(i, k)) - high;
        down += low - R::at(V(i, k));
        const Vector link = strength * T(k + 1 < K_);
        raise(worst, up - link);
        raise(worst, down - link);
      }
      R::at(excess[i]) = worst;
    }
  }

 private:
  template <class Vector>
  [[gnu::always_inline]] static void raise(Vector& x, const Vector& floor) {
    x = x > floor ? x : floor;
  }

  template <class Vector>
  [[gnu::always_inline]] static void clamp(Vector& x, const Vector& low, const Vector& high) {
    x = x < high ? x : high;
    raise(x, low);
  }

  void fuse(View<T> V, Index row, double strength) {
    if (!(strength > 0)) return;
    for (Index k = 0; k < K_; ++k) chain_.values[k] = V(row, k);
    coupling_ == Coupling::all ? chain_.pool(strength) : chain_.smooth(strength, strength);
    for (Index k = 0; k < K_; ++k) V(row, k) = static_cast<T>(chain_.values[k]);
  }

  View<T> spare(Index which) const { return scratch_.some_columns(which * K_, K_); }

  template <class R, class Vector = typename R::Type>
  [[gnu::always_inline]] void contract(View<T> V, const Vector& strength) const {
    Vector norm{};
    for (Index k = 0; k < K_; ++k) norm += R::at(V(0, k)) * R::at(V(0, k));
    for (Index lane = 0; lane < R::lanes; ++lane) norm[lane] = std::sqrt(norm[lane]);
    const Vector share = norm > strength ? (norm - strength) / norm : Vector{};
    for (Index k = 0; k < K_; ++k) R::at(V(0, k)) *= share;
  }

  template <class R, class Vector = typename R::Type>
  [[gnu::always_inline]] void smooth(View<T> V, const Vector& fall, const Vector& rise) const {
    const View<T> sums = spare(0), highs = spare(1);
    const Vector both = fall + rise;
    Vector sum{};
    for (Index k = 0; k + 1 < K_; ++k) {
      R::at(sums(0, k)) = sum += R::at(V(0, k));
      Vector low = (sum - fall) * reciprocal_[k + 1], high = (sum + rise) * reciprocal_[k + 1];
      for (Index j = 0; j < k; ++j) {
        const T share = reciprocal_[k - j];
        const Vector mean = (sum - R::at(sums(0, j))) * share;
        clamp(low, mean - both * share, mean);
        clamp(high, mean, mean + both * share);
      }
      R::at(V(0, k)) = low;
      R::at(highs(0, k)) = high;
    }
    sum += R::at(V(0, K_ - 1));
    Vector x = sum * reciprocal_[K_];
    for (Index j = 0; j + 1 < K_; ++j) {
      const Vector rest = sum - R::at(sums(0, j));
      clamp(x, (rest - rise) * reciprocal_[K_ - 1 - j], (rest + fall) * reciprocal_[K_ - 1 - j]);
    }
    R::at(V(0, K_ - 1)) = x;
    for (Index k = K_ - 2; k >= 0; --k) {
      clamp(x, R::at(V(0, k)), R::at(highs(0, k)));
      R::at(V(0, k)) = x;
    }
  }

  // The order of the values is kept, and given that, the penalty is linear.
  template <class R, class Vector = typename R::Type>
  [[gnu::always_inline]] void pool(View<T> V, const Vector& strength) const {
    const View<T> sorted = spare(2), pulled = spare(3);
    for (Index k = 0; k < K_; ++k) {
      Vector carried = R::at(V(0, k));
      for (Index r = 0; r < k; ++r) {
        const Vector other = R::at(sorted(0, r));
        R::at(sorted(0, r)) = other < carried ? other : carried;
        raise(carried, other);
      }
      R::at(sorted(0, k)) = carried;
    }
    for (Index r = 0; r < K_; ++r)
      R::at(pulled(0, r)) = R::at(sorted(0, r)) - strength * T(2 * r + 1 - K_);
    smooth<R>(pulled, Vector{} + std::numeric_limits<T>::infinity(), Vector{});
    for (Index k = 0; k < K_; ++k) {
      const Vector given = R::at(V(0, k));
      for (Index r = 0; r < K_; ++r)
        R::at(V(0, k)) = given == R::at(sorted(0, r)) ? R::at(pulled(0, r)) : R::at(V(0, k));
    }
  }

  Coupling coupling_;
  Index K_;
  Matrix<T> scratch_;
  Chain chain_;
  std::vector<T> reciprocal_;
};

}  // namespace jdspg::joint
