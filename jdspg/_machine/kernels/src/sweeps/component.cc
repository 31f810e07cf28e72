#include "component.h"

#include <cmath>
#include <numeric>
#include <utility>

#include "dense.h"
#include "processor.h"
#include "threads.h"

namespace jdspg::sweeps {
namespace {

// Beyond 1 plus the root of the share of its Schur complement that a column keeps, stretching it
// could leave Z indefinite.
constexpr double searching_relaxation = 1.5;

// The correlation of i and j if the box forbids lowering it, and otherwise zero.
double floor_of(double C, double lower, double upper, double scale) {
  return ((lower == 0) & (upper > 0)) ? C * scale : 0;
}

// The matrix of single linkage: for each pair, the weakest link of the strongest path of floors. It
// is definite, and above every floor. Prim's rule finds it.
Matrix<double> linkage(const Box& box) {
  const Index n = box.size();
  Matrix<double> T(n, n);
  std::vector<double> strongest(n, 0), floors(n);
  std::vector<Index> parent(n, 0), joined, rest(n);
  std::iota(rest.begin(), rest.end(), 0);
  while (!rest.empty()) {
    const auto next = std::max_element(
        rest.begin(), rest.end(), [&](Index a, Index b) { return strongest[a] < strongest[b]; });
    const Index j = std::exchange(*next, rest.back());
    rest.pop_back();
    for (Index i : joined) T(i, j) = T(j, i) = std::min(strongest[j], T(i, parent[j]));
    T(j, j) = 1;
    joined.push_back(j);
    box.down_column(j, 0, [&](Index i, auto... entry) { floors[i] = floor_of(entry...); });
    for (Index i : rest)
      if (floors[i] > strongest[i]) strongest[i] = floors[i], parent[i] = j;
  }
  return T;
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
  starts_coarse() ? fill_as(0.0f) : fill_as(0.0);
}

void Component::reset(Start start) {
  columns_.coefficients.assign(box.size(), {});
  columns_.diagonal.assign(box.size(), 1);
  columns_.reach.clear();
  restart(start);
}

// Z = (1 - t) C + t T is definite if C is semidefinite, T is definite and t > 0. Take the largest t
// that the box allows. T is the diagonal, unless the box forbids lowering some entries of C: then
// it is their `linkage`. Entries that cannot move at all make t zero,
// so a first, hopeful start leaves them out of account.
void Component::start_cold() {
  if (box.is_refit() && !box.is_point()) return start_growing();
  const Index n = box.size();
  const std::span<const double> root = box.root;
  std::vector<double> extreme(n, 0);
  const std::span<double> each = extreme;
  vectorized([&] {
    for (Index j = 0; j < n; ++j) {
      box.down_column(j, j + 1, [=](Index i, double C, double lower, double upper, double scale) {
        const double correlation = floor_of(C, lower, upper, scale);
        each[i] = correlation > each[i] ? correlation : each[i];
      });
    }
  });
  careful_ |= box.is_point();
  const bool has_floors = *std::max_element(extreme.begin(), extreme.end()) > 0;
  const Matrix<double> linked = has_floors ? linkage(box) : Matrix<double>();
  const std::vector<double> zeros(n, 0);
  const auto column_of_T = [&](Index j) {
    return has_floors ? std::span<const double>(linked.column(j)) : std::span(zeros);
  };
  ranges::fill(extreme, 1);
  vectorized([&] {
    for (Index j = 0; j < n; ++j) {
      const double own = root[j], least = careful_ ? -1 : 0;
      const auto T = column_of_T(j);
      box.down_column(j, j + 1, [=](Index i, double C, double lower, double upper, double) {
        const double move = T[i] * (own * root[i]) - C, room = move > 0 ? upper : -lower;
        const double reach = std::abs(move) > 1e-12 * std::abs(C) ? room / std::abs(move) : 1;
        each[i] = ((reach > least) & (reach < each[i])) ? reach : each[i];
      });
    }
  });
  const double t = *std::min_element(extreme.begin(), extreme.end());
  fill([=, T = View<double>(linked)](Index i, Index j, double C, double, double, double) {
    return t * ((has_floors ? T(i, j) * (root[i] * root[j]) : 0) - C);
  });
  reset(Start::cold);
  // A floor near one shows that Z is nearly singular, so that even the first sweep must be exact.
  for (Index j = 0; j < n && has_floors; ++j)
    for (Index i = 0; i < n; ++i)
      if (i != j)
        columns_.diagonal[j] = std::max(columns_.diagonal[j], 1 / (1 + 1e-9 - linked(i, j)));
  unchecked_ = careful_;
}

// Z = I is in the box times zero. The first sweep then borders it with one variable after another,
// each as far from singular as it can be; later sweeps stretch any that had to be shrunk. This
// needs no definite C. For a refit to a chordal graph, in the order of `most_linked_first`, the
// first sweep is the closed form.
void Component::start_growing() {
  const Index n = box.size();
  const View<double> Z = Z_.emplace<Matrix<double>>(padded_matrix<double>(n));
  for (Index j = 0; j < n; ++j) {
    ranges::fill(Z.column(j), 0);
    Z(j, j) = 1;
  }
  reset(Start::grown);
  columns_.reach.assign(n, 0);
  unchecked_ = false;
}

// As `rescaled` in `_solver/start/guess.py`.
template <class T>
void Component::start_warm(View<const T> W, const Primal& earlier, double mu) {
  if (box.is_point()) return start_cold();
  const Index n = box.size();
  const std::span<const std::int32_t> variables = box.variables;
  const auto old_dual = [=](Index i, Index j) -> double { return W(variables[i], variables[j]); };
  reset(Start::warm);
  double now = 0, before = 0, check = 0;
  for (Index j = 0; j < n; ++j) {
    columns_.diagonal[j] = clip(earlier.diagonal[j] * box.root[j] * box.root[j] / mu, 1.0, 1e6);
    const auto column = W.column(variables[j]);
    check += columns_.diagonal[j] + vectorized([&] {
               double sum = 0;
#pragma omp simd reduction(+ : sum)
               for (Index i = 0; i < n; ++i) sum += column[variables[i]];
               return sum;
             });
  }
  for (const auto [row, column, value] : earlier.edges) {
    const double slope = box.slope(row, column, value), unit = box.scale[row] * box.scale[column];
    if (std::isinf(slope)) continue;
    for (const auto& [i, j] : {std::pair(row, column), std::pair(column, row)}) {
      const double beta = -value * box.root[i] / (earlier.diagonal[j] * box.root[j]);
      columns_.coefficients[j].push_back({i, beta});
      check += beta;
    }
    now += std::abs(slope) * unit;
    before += std::abs(old_dual(row, column)) * unit;
  }
  if (!std::isfinite(check)) return start_cold();
  const double ratio = now < before ? now / before : 1;
  fill([=](Index i, Index j, double, double lower, double upper, double) {
    return (upper - lower == Measures::unknown ? 1 : ratio) * old_dual(i, j);
  });
  with_slack([&](auto Z) {
    for (const auto [i, j, value] : earlier.edges)
      if (const double slope = box.slope(i, j, value); !std::isinf(slope))
        Z(i, j) = Z(j, i) = (box.C(i, j) + slope) * (box.scale[i] * box.scale[j]);
  });
}

template <class T>
void Component::store_dual(View<T> W) const {
  const std::span<const std::int32_t> variables = box.variables;
  const Index n = box.size();
  parallel_ranges(n, 64, 2.0 * n * n, [&](Index first, Index count) {
    std::vector<T> storage(n);
    const std::span<T> column = storage;
    for (Index j = first; j < first + count; ++j) {
      with_slack([&](auto Z) {
        vectorized([&] {
          down_dual_column(box, Z, j, 0,
                           [=](Index i, double, double dual) { column[i] = T(dual); });
        });
      });
      column[j] = static_cast<T>(box.diagonal[j]);
      for (Index i = 0; i < n; ++i) W(variables[i], variables[j]) = column[i];
    }
  });
  for (const auto [row, column, value] : X.edges) {
    const Index i = variables[row], j = variables[column];
    W(i, j) = W(j, i) = static_cast<T>(box.slope(row, column, value));
  }
}

template void Component::start_warm(View<const float>, const Primal&, double);
template void Component::start_warm(View<const double>, const Primal&, double);
template void Component::store_dual(View<float>) const;
template void Component::store_dual(View<double>) const;

void Component::widen() {
  auto wide = padded_matrix<double>(box.size());
  copy(std::get<Matrix<float>>(Z_), wide);
  Z_ = std::move(wide);
}

// A careful start must be definite. If the box is a single point, its inverse is the answer.
bool Component::check_start() {
  const Index n = box.size();
  const Matrix<double> factor(n, n);
  copy(std::get<Matrix<double>>(Z_), factor);
  unchecked_ = false;
  if (!std::isfinite(invert_and_negate(factor))) return false;
  // A singular matrix can pass on rounding errors alone.
  for (Index j = 0; j < n; ++j)
    if (-factor(j, j) > 1e12) return false;
  if (!(solved_ = box.is_point())) return true;
  mirror(factor);
  for (Index j = 0; j < n; ++j) {
    columns_.diagonal[j] = -factor(j, j);
    for (std::int32_t i = 0; i < n; ++i)
      if (i != j) columns_.coefficients[j].push_back({i, -factor(i, j) / factor(j, j)});
  }
  return true;
}

Effort Component::sweep_once(double max_work) {
  if (unchecked_ && !check_start()) {
    if (box.is_point()) return {Effort::End::indefinite};
    start_growing();
  }
  if (solved_) return {};
  Plan next = plan(max_work);
  if (is_searching()) next.relaxation = std::min(next.relaxation, searching_relaxation);
  Effort effort = with_slack([&](auto Z) { return sweep(box, Z, columns_, next); });
  effort.searched = is_searching();
  if (effort.end == Effort::End::complete &&
      ranges::all_of(columns_.reach, [](double reach) { return reach == 1; }))
    columns_.reach.clear();
  return effort;
}

double Component::coarse_trace() const {
  const bool coarse = std::holds_alternative<Matrix<float>>(Z_);
  return coarse ? std::reduce(columns_.diagonal.begin(), columns_.diagonal.end()) : 0;
}

Measures Component::measure(const Precision& precision) const {
  return with_slack([&](auto Z) { return sweeps::measure(box, Z, X, precision); });
}

double Component::measure_residual(const Precision& precision) const {
  return with_slack([&](auto Z) { return sweeps::measure_residual(box, Z, X, precision); });
}

}  // namespace jdspg::sweeps
