// How fast sweeps converge, how far to over-relax them, and what their rival costs.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

namespace jdspg::sweeps {

// One iteration of the loop, in multiply-adds of a sweep, for a component of this size.
inline double iteration_work(double size) { return size * size * (0.25 * size + 250); }

class Pace {
 public:
  // Under a `mild` pace, over-relaxation stays below its usual ceiling.
  explicit Pace(bool mild = false) : ceiling_(mild ? usual_ceiling : max_relaxation) {}

  int sweeps() const { return sweeps_; }
  // The factor by which a sweep has lately cut the movement.
  double rate() const { return rate_; }
  double relaxation() const { return relaxation_; }

  // The sweeps that would cut it by this factor.
  double needed(double factor) const {
    return std::log(factor) / -std::log(std::min(rate_, 0.999));
  }

  // Unless `bold`, over-relaxation waits until the sweeps have proved slow.
  void record(double movement_before, double movement, bool bold) {
    const double ratio = movement_before > 0 ? movement / movement_before : 0;
    // A mean over the last few sweeps.
    rate_ =
        sweeps_ < 2 ? (sweeps_ ? ratio : 0.05) : std::pow(rate_, 0.7) * std::pow(ratio + 1e-6, 0.3);
    if (movement < least_) {
      least_ = movement;
      idle_ = 0;
    } else if (++idle_ == patience) {
      ceiling_ = 1 + retreat * (relaxation_ - 1);
      relax(ceiling_);
    }
    if (++sweeps_ == 1 && bold) relax(first_relaxation);
    if (sweeps_ % period || !(rate_ > 0.4 && rate_ < 1)) return;
    // For a linear system, errors that shrink by the factor r a sweep under the relaxation w would
    // shrink fastest under 2 / (1 + sqrt(1 - m)), where m = (r + w - 1)^2 / (r w^2) (Young 1950).
    const double r = std::sqrt(rate_), w = relaxation_, m = (r + w - 1) * (r + w - 1) / (r * w * w);
    // Too high a w is slow as well, and that rule never lowers it. So the highest must be earned.
    const double earned = std::max(usual_ceiling, 2 - earning_sweeps / sweeps_);
    if (r > w - 1) relax(std::min({2 / (1 + std::sqrt(1 - m)), w + 0.3, ceiling_, earned}));
  }

 private:
  // Movements under different relaxations cannot be compared.
  void relax(double relaxation) {
    if (std::exchange(relaxation_, relaxation) != relaxation) least_ = HUGE_VAL;
  }

  // Over-relaxation starts with the second sweep, and saves up to a third of them. If they are
  // slow, it is raised at this period.
  static constexpr double first_relaxation = 1.3, usual_ceiling = 1.85, max_relaxation = 1.97;
  static constexpr double earning_sweeps = 6;
  static constexpr int period = 6;
  // Once clipped to the box, an over-relaxed move can lose ground, and the sweeps may then cycle.
  // After so many with no new least movement, only this share of the excess over 1 is kept.
  static constexpr int patience = 12;
  static constexpr double retreat = 0.7;

  int sweeps_ = 0, idle_ = 0;
  double rate_ = 0, relaxation_ = 1, ceiling_, least_ = HUGE_VAL;
};

}  // namespace jdspg::sweeps
