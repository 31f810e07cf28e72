#include "tangent.h"

#include <cmath>
#include <utility>

#include "pace.h"
#include "registers.h"
#include "threads.h"

namespace jdspg::sweeps {
namespace {

constexpr Index line = cache_line / sizeof(float);
// Conjugate gradients cost about this many iterations of the loop; and this much work is nothing.
constexpr double rival_iterations = 60, negligible_work = 1e8;
// The inverses of all Z[a, a] may hold this many numbers for each entry of Z.
constexpr double max_inverses = 64;
// float32 sweeps cannot be asked to move by less than this, and may level off this far above it.
constexpr double coarse_aim = 2e-6, leeway = 30;
// After this many sweeps their rate is judged.
constexpr int settling_sweeps = 12;

double budget(const Graph& graph) {
  return std::max(rival_iterations * iteration_work(graph.size()), negligible_work);
}

double sweep_work(const Graph& graph) {
  return (4.0 * std::ssize(graph.rows) + 20.0 * graph.size()) * graph.size();
}

double sum_of_degrees(const Graph& graph, int power) {
  double sum = 0;
  for (Index j = 0; j < graph.size(); ++j) sum += std::pow(graph.degree(j), power);
  return sum;
}

// Replaces G by its inverse, by Gauss and Jordan. On small matrices LAPACK's calls cost far more.
template <int Bytes>
[[gnu::always_inline]] inline void invert(Width<Bytes>, View<float> G, std::span<float> spare) {
  using R = Register<float, Bytes>;
  for (Index p = 0; p < G.columns; ++p) {
    const float inverse = 1 / G(p, p);
    for (Index i = 0; i < G.rows; i += R::lanes) R::at(spare[i]) = R::at(G(i, p)) * inverse;
    spare[p] = 1 - inverse;
    for (Index j = 0; j < G.columns; ++j) {
      const float factor = G(p, j);
      for (Index i = 0; i < G.rows; i += R::lanes) R::at(G(i, j)) -= factor * R::at(spare[i]);
    }
    for (Index i = 0; i < G.rows; i += R::lanes) R::at(G(i, p)) = -R::at(spare[i]);
    G(p, p) = inverse;
  }
}

class Linearized {
 public:
  Linearized(const Graph& graph, View<double> Z)
      : graph_(graph),
        n_(graph.size()),
        padded_(round_up(n_, line)),
        exact_(Z),
        Z_(padded_matrix<float>(n_)),
        dZ_(n_, n_),
        vectors_(padded_, 6),
        beta_(graph.rows.size()),
        mirror_(graph.rows.size()),
        place_{0} {
    Z_.rows = dZ_.rows = padded_;
    ranges::fill(diagonal(), 0);
    std::vector<Index> next = graph.start;
    for (Index t = 0; t < std::ssize(mirror_); ++t) mirror_[t] = next[graph.rows[t]]++;
    for (Index j = 0; j < n_; ++j)
      place_.push_back(place_[j] + round_up(graph.degree(j), line) * graph.degree(j));
    inverses_ = Matrix<float>(place_[n_], 1);
    parallel_ranges(n_, 16, sweep_work(graph) / 4, [&](Index first, Index count) {
      const Matrix<float> spare(padded_, 2);
      vectorized([&](auto width) {
        for (Index j = first; j < first + count; ++j) prepare(width, j, spare);
      });
    });
  }

  double squared_norm(const OnSupport& M) const {
    double sum = 0;
    const auto X = diagonal();
    for (Index j = 0; j < n_; ++j) {
      double column = M.diagonal[j] * M.diagonal[j] * X[j];
      for (Index t = graph_.start[j]; t < graph_.start[j + 1]; ++t)
        column += M.entries[t] * M.entries[t] * X[graph_.rows[t]];
      sum += column * X[j];
    }
    return sum;
  }

  struct Change {
    OnSupport dX;
    int sweeps;
    bool settled;
  };

  // For a `known` whose norm is `size`.
  Change solve(const OnSupport& known, double size, double aim, int max_sweeps) {
    known_ = known;
    for (auto* part : {&known_.diagonal, &known_.entries})
      for (double& entry : *part) entry /= size;
    found_ = known;
    for (Index j = 0; j < n_; ++j) {
      ranges::fill(dZ_.column(j), 0);
      set_known(j);
    }
    const double enough = std::pow(std::max(aim, coarse_aim), 2),
                 tolerable = leeway * leeway * enough;
    Pace pace;
    double movement = 0;
    while (pace.sweeps() < max_sweeps) {
      const double before = std::exchange(movement, sweep(pace.relaxation()));
      pace.record(before, movement, true);
      if (!(movement > enough) || (movement < tolerable && before > 0 && movement > 0.7 * before))
        break;
      if (pace.sweeps() >= settling_sweeps && pace.needed(movement / enough) > 4 * max_sweeps)
        break;
    }
    OnSupport dX = found_;
    for (double& entry : dX.diagonal) entry *= size;
    for (Index t = 0; t < std::ssize(mirror_); ++t)
      dX.entries[t] = size * (found_.entries[t] + found_.entries[mirror_[t]]) / 2;
    return {std::move(dX), pace.sweeps(), movement < tolerable};
  }

  // Adds (Z dX Z)_S to M. A strip of rows of Z dX stays in cache while it meets the columns of Z.
  void add_product(const OnSupport& dX, OnSupport& M) const {
    parallel_ranges(n_, line, sweep_work(graph_) / 4, [&](Index first, Index count) {
      const Matrix<double> strip(line, n_), product(padded_, line);
      vectorized([&](auto width) {
        for (Index l = 0; l < n_; ++l)
          std::copy_n(&exact_(first, l), std::min(line, round_up(count, line / 2)), &strip(0, l));
        for (Index l = 0; l < n_; ++l) {
          double sum[line];
          for (Index i = 0; i < line; ++i) sum[i] = dX.diagonal[l] * strip(i, l);
          for (Index t = graph_.start[l]; t < graph_.start[l + 1]; ++t) {
#pragma omp simd
            for (Index i = 0; i < line; ++i) sum[i] += dX.entries[t] * strip(i, graph_.rows[t]);
          }
          for (Index i = 0; i < count; ++i) product(l, i) = sum[i];
        }
        const Index length = round_up(n_, line / 2);
        for (Index j = first; j < first + count; ++j) {
          const auto row = product.column(j - first).first(length);
          ranges::fill(row.subspan(n_), 0);
          const auto entry = [&](Index i) {
            return dot_padded(width, row, {&exact_(0, i), row.size()});
          };
          M.diagonal[j] += entry(j);
          for (Index t = graph_.start[j]; t < graph_.start[j + 1] && graph_.rows[t] < j; ++t)
            M.entries[mirror_[t]] = M.entries[t] += entry(graph_.rows[t]);
        }
      });
    });
  }

 private:
  std::span<float> diagonal() const { return vectors_.column(0); }  // of X

  View<float> inverse(Index j) const {
    const Index k = graph_.degree(j), padded = round_up(k, line);
    return {inverses_.data + place_[j], padded, k, padded};
  }

  template <class Width>
  [[gnu::always_inline]] void prepare(Width width, Index j, View<float> spare) {
    std::copy_n(&exact_(0, j), n_, &Z_(0, j));
    const auto a = graph_.of(j, graph_.rows);
    const View<float> G = inverse(j);
    const auto z = spare.column(0).first(G.rows), beta = spare.column(1).first(G.rows);
    for (Index q = 0; q < G.columns; ++q) {
      ranges::fill(G.column(q).last(line), 0);
      take(width, exact_.column(a[q]), a, G.column(q));
    }
    invert(width, G, z);
    take(width, exact_.column(j), a, z);
    multiply_padded(width, G, z, beta);
    ranges::copy(beta.first(a.size()), graph_.of(j, beta_).begin());
    diagonal()[j] = 1 / (1 - dot(z.first(a.size()), beta.first(a.size())));
  }

  void set_known(Index j) {
    dZ_(j, j) = static_cast<float>(known_.diagonal[j]);
    for (Index t = graph_.start[j]; t < graph_.start[j + 1]; ++t)
      dZ_(graph_.rows[t], j) = static_cast<float>(known_.entries[t]);
  }

  // Returns how far it moved dZ, in the same norm.
  double sweep(double relaxation) {
    double movement = 0;
    for (Index panel = 0; panel < n_; panel += panel_width) {
      const Index end = std::min(panel + panel_width, n_);
      vectorized([&](auto width) {
        for (Index j = panel; j < end; ++j) {
          receive_rows(dZ_, graph_.of(j, graph_.rows), panel, j);
          movement += update(width, j, static_cast<float>(relaxation));
          for (Index other = panel; other < end; ++other) dZ_(j, other) = dZ_(other, j);
        }
        copy_columns_to_rows(width, dZ_.some_rows(0, n_), panel, end - panel);
      });
    }
    return movement;
  }

  template <class Width>
  [[gnu::always_inline]] double update(Width width, Index j, float relaxation) {
    const auto a = graph_.of(j, graph_.rows);
    const auto beta = graph_.of(j, beta_);
    const auto known = graph_.of(j, known_.entries), dX = graph_.of(j, found_.entries);
    const View<float> G = inverse(j);
    const auto X = diagonal(), target = vectors_.column(1), move = vectors_.column(2),
               weighted = vectors_.column(3), column = dZ_.column(j);
    const auto miss = vectors_.column(4).first(G.rows), gamma = vectors_.column(5).first(G.rows);

    combine_columns<false>(width, dZ_, a, beta, target);
    double schur_change = known_.diagonal[j];
    for (Index q = 0; q < G.columns; ++q) {
      miss[q] = static_cast<float>(known[q]) - target[a[q]];
      schur_change -= beta[q] * (known[q] + miss[q]);
    }
    multiply_padded(width, G, miss, gamma);
    combine_columns<true>(width, Z_, a, gamma, target);
    const double own = found_.diagonal[j] = -schur_change * X[j] * X[j];
    for (Index q = 0; q < G.columns; ++q) {
      dX[q] = -gamma[q] * X[j] - beta[q] * own;
      target[a[q]] = column[a[q]];
    }
    target[j] = column[j];
#pragma omp simd
    for (Index i = 0; i < padded_ / line * line; ++i) {
      move[i] = relaxation * (target[i] - column[i]);
      column[i] += move[i];
      weighted[i] = move[i] * X[i];
    }
    return dot_padded(width, move, weighted) * X[j];
  }

  const Graph& graph_;
  Index n_, padded_;
  View<double> exact_;
  Matrix<float> Z_, dZ_, vectors_, inverses_;
  std::vector<float> beta_;
  std::vector<Index> mirror_, place_;  // of each entry across the diagonal, and of each inverse
  OnSupport known_, found_;
};

}  // namespace

bool is_sparse_enough(const Graph& graph) {
  return sum_of_degrees(graph, 3) / 2 + 8 * sweep_work(graph) < budget(graph) &&
         sum_of_degrees(graph, 2) <= max_inverses * graph.size() * graph.size();
}

Tangent differentiate(const Graph& graph, View<double> Z, OnSupport dZ, double aim,
                      int max_sweeps) {
  Linearized system(graph, Z);
  Tangent result{{std::vector<double>(dZ.diagonal.size()), std::vector<double>(dZ.entries.size())}};
  result.size = result.residual = system.squared_norm(dZ);
  max_sweeps = static_cast<int>(std::min<double>(max_sweeps, budget(graph) / sweep_work(graph)));
  const double enough = aim * aim * result.size;
  OnSupport left = dZ;
  double size = result.size, last_share = INFINITY;
  while (result.residual > enough && result.sweeps + 1 < max_sweeps) {
    const bool first = !result.sweeps;
    const auto [change, sweeps, settled] = system.solve(
        left, std::sqrt(size), std::sqrt(enough / size), max_sweeps - result.sweeps - 1);
    result.sweeps += sweeps;
    result.dX += change;
    // Z's leading eigenvectors can make a residual a hundred times the error. Its correction tells.
    const double share = change.squared_norm() / result.dX.squared_norm();
    if (!first && settled) result.residual = std::min(result.residual, share * result.size);
    if (result.residual <= enough) break;
    system.add_product(result.dX, left = dZ);
    ++result.sweeps;
    result.residual = size = system.squared_norm(left);
    if (!(share < last_share / 100)) break;
    last_share = share;
  }
  return result;
}

}  // namespace jdspg::sweeps
