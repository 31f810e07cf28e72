#include "uneven.h"

#include <algorithm>
#include <cmath>
#include <utility>

namespace jdspg::joint {
namespace {

// Newton's method takes about five.
constexpr int max_steps = 100;

}  // namespace

void UnevenShrinker::shrink(double positive, double negative, double strength) {
  const Index K = std::ssize(u);
  if (coupling_ == Coupling::group) {
    for (Index k = 0; k < K; ++k) x[k] = u[k] - clip(u[k], -negative, positive);
    return contract(strength);
  }
  ranges::fill(x, 0);
  for (const auto& [sign, cost] : {std::pair(1.0, positive), std::pair(-1.0, negative)}) {
    if (ranges::all_of(u, [s = sign, c = cost](double own) { return s * own <= c; })) continue;
    for (Index k = 0; k < K; ++k) terms_[k] = {sign * u[k] - cost, h[k], k};
    fuse(terms_, strength);
    for (const Term& term : terms_)
      if (!(term.level <= 0)) x[term.group] = sign * term.level;
  }
}

// x holds the thresholded u, and t is the norm of the answer.
void UnevenShrinker::contract(double strength) {
  double t = strength > 0 ? 0 : 1;
  for (int step = 0; step < max_steps && strength > 0; ++step) {
    double squares = 0, slope = 0;
    for (Index k = 0; k < std::ssize(x); ++k) {
      const double share = 1 / (h[k] * t + strength), p = x[k] * share;
      squares += p * p;
      slope += p * p * h[k] * share;
    }
    const double excess = std::sqrt(squares) - 1;
    if (!(excess > 0)) break;
    t += excess * squares / slope;
    if (excess < 1e-9) break;  // the error is now its square
  }
  for (Index k = 0; k < std::ssize(x); ++k) x[k] *= t / (h[k] * t + strength);
}

// As `_pool` in Python. A chain splits likewise, at the link that is strained the most.
void UnevenShrinker::fuse(std::span<Term> run, double strength) const {
  const Index size = std::ssize(run);
  const bool all = coupling_ == Coupling::all;
  double total = 0, mass = 0;
  for (const Term& term : run) total += term.u, mass += term.h;
  const double level = total / mass;
  for (Term& term : run) term.level = level, term.pull = term.u - term.h * level;
  if (!std::isfinite(level + mass)) return;
  if (all) std::sort(run.begin(), run.end(), [](auto& a, auto& b) { return a.pull > b.pull; });
  Index cut = 0;
  double sum = 0, worst = 0, link = 0;
  for (Index m = 1; m < size; ++m) {
    sum += run[m - 1].pull;
    const double excess = std::abs(sum) - strength * (all ? m * (size - m) : 1);
    if (excess > worst) worst = excess, cut = m, link = std::copysign(strength, sum);
  }
  if (!cut) return;
  for (Index k = all ? 0 : cut - 1; k < cut; ++k) run[k].u -= link * (all ? size - cut : 1);
  for (Index k = cut; k < (all ? size : cut + 1); ++k) run[k].u += link * (all ? cut : 1);
  fuse(run.first(cut), strength);
  fuse(run.subspan(cut), strength);
}

}  // namespace jdspg::joint
