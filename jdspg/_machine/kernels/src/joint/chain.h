// The proximal map of a chain of groups in linear time, one entry at a time.
//
// `_smooth` in `_problem/penalties/fused.py` derives it. Here the derivative of F_k is kept as a
// list of its kinks, of which each step adds two, and drops those that its clipping covers.
#pragma once

#include <algorithm>
#include <cmath>
#include <span>
#include <utility>
#include <vector>

#include "matrix.h"

namespace jdspg::joint {

class Chain {
 public:
  std::vector<double> values;

  explicit Chain(Index groups) : values(groups), highs_(groups), kinks_(2 * groups) {}

  // Replaces the values v by the x that minimises |x - v|^2 / 2, plus these costs for each unit by
  // which x falls or rises from one group to the next. A fall may be forbidden.
  void smooth(double fall, double rise) {
    const Index K = std::ssize(values);
    Index first = K, last = K;
    Line left, right;
    const auto from_left = [&](double level) {
      while (first < last && left.at(kinks_[first].x) < level) left += kinks_[first++].change;
      return left.where(level);
    };
    for (Index k = 0; k < K; ++k) {
      left += {1, -values[k]};
      right += {1, -values[k]};
      if (k + 1 == K) break;
      values[k] = -fall;
      const bool clipped = std::isfinite(fall);
      if (clipped) {
        values[k] = from_left(-fall);
        kinks_[--first] = {values[k], {left.slope, left.offset + fall}};
        left = {0, -fall};
      }
      while (first + clipped < last && right.at(kinks_[last - 1].x) > rise)
        right += -kinks_[--last].change;
      highs_[k] = std::max(right.where(rise), values[k]);
      kinks_[last++] = {highs_[k], {-right.slope, rise - right.offset}};
      right = {0, rise};
    }
    values[K - 1] = from_left(0);
    for (Index k = K - 2; k >= 0; --k)
      values[k] = std::min(std::max(values[k + 1], values[k]), highs_[k]);
  }

  // Likewise with this cost between all pairs. The order is kept, and given that, it is linear.
  void pool(double strength) {
    const Index K = std::ssize(values);
    order_.resize(K);
    for (Index k = 0; k < K; ++k) order_[k] = {std::isnan(values[k]) ? HUGE_VAL : values[k], k};
    std::sort(order_.begin(), order_.end());
    for (Index r = 0; r < K; ++r) values[r] = order_[r].first - strength * (2 * r + 1 - K);
    smooth(HUGE_VAL, 0);
    for (Index r = 0; r < K; ++r) highs_[order_[r].second] = values[r];
    std::swap(values, highs_);
  }

 private:
  struct Line {
    double slope = 0, offset = 0;

    double at(double x) const { return slope * x + offset; }
    double where(double level) const { return (level - offset) / slope; }
    Line operator-() const { return {-slope, -offset}; }
    void operator+=(Line other) { slope += other.slope, offset += other.offset; }
  };

  struct Kink {
    double x;
    Line change;
  };

  std::vector<double> highs_;
  std::vector<Kink> kinks_;
  std::vector<std::pair<double, Index>> order_;
};

}  // namespace jdspg::joint
