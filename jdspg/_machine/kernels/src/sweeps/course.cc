#include "course.h"

#include <cmath>
#include <utility>

namespace jdspg::sweeps {
namespace {

// Columns are solved to this share of the last sweep's typical change; in the first sweep, to these
// tolerances. After a failure, all are this much tighter. A round tolerance would tie with
// rounded data, and the last bit of C would then decide the path.
constexpr double tolerance_share = 0.3, cold_tolerance = 0.00937, warm_tolerance = 0.001,
                 caution = 0.03, growing_tolerance = 1e-12;
// The gap over `Effort::movement` is 0.01 to 0.1 on well-conditioned problems.
constexpr double first_gap_per_movement = 0.05;
// Smaller components gain nothing from float32.
constexpr Index smallest_coarse_size = 32;
// float32 leaves a movement of about (eps Tr X)^2. It serves while the movement is this many times
// larger.
constexpr double coarse_margin = 100;

}  // namespace

void Course::restart(Start start) {
  warm_ = start == Start::warm;
  if (start == Start::grown) careful_ = grown_ = true;
  effort_ = {.movement = Measures::unknown};
  measures_.reset();
  pace_ = Pace(grown_);
  expected_gap_ = Measures::unknown;
  gap_per_movement_ = first_gap_per_movement;
  tolerance_ = warm_ ? warm_tolerance : cold_tolerance * (careful_ ? caution : 1);
  if (start == Start::grown) tolerance_ = growing_tolerance;
}

Plan Course::plan(double max_work) const {
  return {tolerance_, pace_.relaxation(), max_work, pace_.sweeps() > 0 || warm_};
}

bool Course::starts_coarse() const { return !careful_ && size() >= smallest_coarse_size; }

void Course::advance(double share, double max_work) {
  measures_.reset();
  if (const double trace = coarse_trace(); trace != 0 && pace_.sweeps() > 0) {
    const double floor = coarse_margin * std::pow(std::numeric_limits<float>::epsilon() * trace, 2);
    if (std::max(effort_.movement * pace_.rate(), share / gap_per_movement_) < floor ||
        pace_.rate() > 0.9)
      widen();
  }
  Effort effort = sweep_once(max_work);
  // The first start is not checked, as that costs as much as a certificate. After a failure, start
  // again in float64, from a point that is known to be definite, and with tighter tolerances.
  if (effort.end == Effort::End::indefinite && !std::exchange(careful_, true)) {
    start_cold();
    effort = sweep_once(max_work);
  }
  pace_.record(effort_.movement, effort.movement, !careful_ || is_searching());
  effort_ = effort;
  expected_gap_ = effort.searched ? Measures::unknown : gap_per_movement_ * effort.movement;
  if (effort.searched && pace_.sweeps() == 1 && !is_searching()) return;  // it may be exact
  const double wanted = effort.change * tolerance_share * (careful_ ? caution : 1);
  // The change can be the columns' own error, so the tolerance falls even when that does not.
  tolerance_ = std::max({std::min(wanted, tolerance_ / 3), wanted / 10, tolerance_ / 100});
}

const Measures& Course::measures(const Precision& precision, bool with_residual) {
  if (!measures_) {
    assemble(precision);
    measures_ = measure(precision);
  }
  if (double& residual = measures_->squared_residual; with_residual && std::isinf(residual))
    residual = measure_residual(precision);
  return *measures_;
}

void Course::learn() {
  expected_gap_ = measures_->likely_gap();
  const double ratio = expected_gap_ / effort_.movement;
  gap_per_movement_ = std::min(std::isfinite(ratio) ? ratio : 100 * gap_per_movement_, 1e12);
}

}  // namespace jdspg::sweeps
