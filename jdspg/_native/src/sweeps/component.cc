#include "component.h"

#include <cmath>
#include <numeric>
#include <cstdio>

#include "dense.h"
#include "processor.h"
#include "threads.h"

namespace jdspg::sweeps {
namespace {
double P(const char* name, double v) { const char* s = getenv(name); return s ? atof(s) : v; }
// Columns are solved to this share of the last sweep's typical change.
const double tolerance_share = P("TS", 0.3), careful_tolerance_share = P("CTS", 0.01), first_tolerance = P("FT", 0.01), warm_tolerance = P("WT", 0.001);
// Over-relaxation, from the second sweep on.
const double relaxation = P("OM", 1.3);
const double first_gap_per_movement = P("KA", 0.2);
// Smaller components gain nothing from float32.
constexpr Index smallest_coarse_size = 32;
// float32 leaves a movement of about (eps Tr X)^2. It serves while the movement is this many times
// larger.
const double coarse_margin = P("CM", 100);
const bool debug = P("DBG", 0);

template <class T>
Matrix<T> padded_matrix(Index n) {
  Matrix<T> Z(n, n);
  for (Index j = 0; j < n; ++j) std::fill(&Z(n, j), &Z(0, j) + Z.stride, T(0));
  return Z;
}

}  // namespace

// Sets Z from W_ij = dual(i, j, C_ij, lower, upper, scale_i scale_j), projected onto the box.
template <class Dual>
void Component::fill(Dual dual) {
  const Index n = box.size();
  const auto fill_as = [&]<class T>(T) {
    const View<T> Z = Z_.emplace<Matrix<T>>(padded_matrix<T>(n));
    parallel_ranges(n, 64, 2.0 * n * n, [&](Index first, Index count) {
      vectorized([&] {
        for (Index j = first; j < first + count; ++j) {
          box.down_column(j, 0, [=](Index i, double C, double lower, double upper, double scale) {
            const double W = clip(dual(i, j, C, lower, upper, scale), lower, upper);
            Z(i, j) = static_cast<T>((C + W) * scale);
          });
          Z(j, j) = 1;
        }
      });
    });
  };
  careful_ || n < smallest_coarse_size ? fill_as(0.0) : fill_as(0.0f);
}

void Component::reset(double tolerance) {
  columns_.coefficients.assign(box.size(), {});
  columns_.diagonal.assign(box.size(), 1);
  effort_ = {.movement = Certificate::unknown};
  certificate_.reset();
  sweeps_ = 0;
  rate_ = 0;
  tolerance_ = tolerance;
  gap_per_movement_ = first_gap_per_movement;
}

// Z = (1 - t) C + t T is definite if C is semidefinite, T is definite and t > 0. Take the largest t
// that the box allows. T is the diagonal, unless the box forbids lowering some entries of C: then
// all of T's correlations equal the largest of those.
void Component::start_cold() {
  const Index n = box.size();
  const std::span<const double> root = box.root;
  std::vector<double> extreme(n, 0);
  const std::span<double> each = extreme;
  vectorized([&] {
    for (Index j = 0; j < n; ++j) {
      box.down_column(j, j + 1, [=](Index i, double C, double lower, double upper, double scale) {
        const double correlation = (lower == 0) & (upper > 0) ? C * scale : 0;
        each[i] = correlation > each[i] ? correlation : each[i];
      });
    }
  });
  const double level = std::ranges::max(extreme);
  std::ranges::fill(extreme, 1);
  vectorized([&] {
    for (Index j = 0; j < n; ++j) {
      const double own = level * root[j];
      box.down_column(j, j + 1, [=](Index i, double C, double lower, double upper, double) {
        const double move = own * root[i] - C, room = move > 0 ? upper : -lower;
        const double reach = std::abs(move) > 1e-12 * std::abs(C) ? room / std::abs(move) : 1;
        each[i] = reach < each[i] ? reach : each[i];
      });
    }
  });
  const double t = std::ranges::min(extreme);
  fill([=](Index i, Index j, double C, double, double, double) {
    return t * (level * (root[i] * root[j]) - C);
  });
  reset(first_tolerance * (careful_ ? careful_tolerance_share : 1));
  warm_ = false;
}

// As `rescaled` in `_start/guess.py`.
void Component::start_warm(View<double> W, View<double> precision, double mu) {
  const Index n = box.size();
  reset(warm_tolerance);
  double now = 0, before = 0, check = 0;
  for (Index j = 0; j < n; ++j) {
    const double own = precision(j, j) * box.root[j];
    columns_.diagonal[j] = clip(own * box.root[j] / mu, 1.0, 1e6);
    for (std::int32_t i = 0; i < n; ++i) {
      if (precision(i, j) == 0 || i == j) continue;
      const double slope = box.slope(i, j, precision(i, j));
      if (std::isinf(slope)) continue;
      const double beta = -precision(i, j) * box.root[i] / own;
      columns_.coefficients[j].push_back({i, beta});
      now += std::abs(slope) * box.scale[i] * box.scale[j];
      before += std::abs(W(i, j)) * box.scale[i] * box.scale[j];
      check += beta;
    }
    check += columns_.diagonal[j] + vectorized([&] { return dot(W.column(j), W.column(j)); });
  }
  if (!std::isfinite(check)) return start_cold();
  const double ratio = now < before ? now / before : 1;
  fill([=](Index i, Index j, double, double lower, double upper, double) {
    const double X = precision(i, j), old = W(i, j), slope = X > 0 ? upper : lower;
    const double free = upper - lower == Certificate::unknown ? old : ratio * old;
    return (X != 0) & (std::abs(slope) < Certificate::unknown) ? slope : free;
  });
  warm_ = true;
}

void Component::widen() {
  auto wide = padded_matrix<double>(box.size());
  copy(std::get<Matrix<float>>(Z_), wide);
  Z_ = std::move(wide);
}

// The first start is not checked, as that costs as much as a certificate. After a failure, start
// again in float64, from a point that is known to be definite, and take no risks.
bool Component::restart_carefully() {
  if (careful_) return false;
  careful_ = true;
  start_cold();
  const Matrix<double> factor(box.size(), box.size());
  copy(std::get<Matrix<double>>(Z_), factor);
  if (!std::isfinite(cholesky(factor))) return false;
  // A singular matrix can pass on rounding errors alone.
  for (Index j = 0; j < box.size(); ++j)
    if (factor(j, j) < 1e-6) return false;
  return true;
}

Effort Component::sweep_once(double max_work) {
  const double bold = sweeps_ > 0 && !careful_ ? relaxation : 1;
  const Plan plan{tolerance_, bold, max_work, sweeps_ > 0 || warm_ || P("LB",0) > 0};
  return with_slack([&](auto Z) { return sweep(box, Z, columns_, plan); });
}

void Component::advance(double share, double max_work) {
  certificate_.reset();
  if (std::holds_alternative<Matrix<float>>(Z_) && sweeps_ > 0) {
    const double trace = std::reduce(columns_.diagonal.begin(), columns_.diagonal.end());
    const double floor = coarse_margin * std::pow(std::numeric_limits<float>::epsilon() * trace, 2);
    if (std::max(effort_.movement * rate_, share / gap_per_movement_) < floor || rate_ > 0.9) widen();
  }
  Effort effort = sweep_once(max_work);
  if (debug && effort.end != Effort::End::complete) printf("  end %d work %.3g\n", int(effort.end), effort.work);
  if (effort.end == Effort::End::indefinite && restart_carefully()) effort = sweep_once(max_work);
  // A mean over the last few sweeps.
  const double ratio = effort.movement / effort_.movement;
  rate_ = sweeps_ < 2 ? (sweeps_ ? ratio : 0.05) : std::pow(rate_, 0.7) * std::pow(ratio, 0.3);
  if (debug) printf("  n %ld sweep %d wide %d tol %.1e change %.1e move %.2e rate %.3f work %.3g\n", box.size(), sweeps_, int(Z_.index()), tolerance_, effort.change, effort.movement, rate_, effort.work);
  effort_ = effort;
  ++sweeps_;
  const double wanted = effort.change * (careful_ ? careful_tolerance_share : tolerance_share);
  tolerance_ = clip(wanted, tolerance_ / 100, tolerance_);
}

const Certificate& Component::certificate(const Precision& precision) {
  if (!certificate_) {
    assemble(precision);
    certificate_ = with_slack([&](auto Z) { return certify(box, Z, X, precision); });
    if (debug) printf("     cert %.2e kappa %.2f\n", certificate_->bound, certificate_->bound / effort_.movement);
  }
  return *certificate_;
}

void Component::learn_from(const Certificate& certificate) {
  const double ratio = certificate.bound / effort_.movement;
  gap_per_movement_ = std::isfinite(ratio) ? ratio : 100 * gap_per_movement_;
}

}  // namespace jdspg::sweeps
