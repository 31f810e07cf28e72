// The change in X for a change in Z on the support, component by component.
#include <atomic>
#include <cmath>

#include "components.h"
#include "kernels.h"
#include "passes.h"
#include "tangent.h"
#include "vector.h"

namespace jdspg::sweeps {
namespace {

// The places of the buffers, as in `_solver/derivative/sparse.py`.
struct Input {
  enum : Index { C, W, support, dZ, mu, usable, aim, max_iter };
};

struct Output {
  enum : Index { dX, residual, sweeps };
};

Graph read_graph(View<const Flag> support) {
  Graph graph;
  std::vector<Flag> storage(round_up(support.rows, 8));
  const std::span<Flag> flags = storage;
  vectorized([&] {
    for (Index j = 0; j < support.rows; ++j) {
      const auto column = support.column(j);
#pragma omp simd
      for (Index i = 0; i < support.rows; ++i) flags[i] = column[i] != 0;
      flags[j] = 0;
      append_flagged(flags, graph.rows);
      graph.start.push_back(std::ssize(graph.rows));
    }
  });
  return graph;
}

template <class T>
class TangentRun {
 public:
  explicit TangentRun(const Call& call)
      : n_(call.inputs.at(Input::C).axis(0)),
        C_(square(call.input<T>(Input::C, n_ * n_), n_)),
        W_(square(call.input<T>(Input::W, n_ * n_), n_)),
        dZ_(square(call.input<T>(Input::dZ, n_ * n_), n_)),
        support_(square(call.input<Flag>(Input::support, n_ * n_), n_)),
        dX_(square(call.output<T>(Output::dX, n_ * n_), n_)),
        mu_(call.scalar<T>(Input::mu)),
        aim_(call.scalar<T>(Input::aim)),
        max_sweeps_(call.scalar<std::int32_t>(Input::max_iter)) {
    for_each_entry(n_ * n_, [dX = dX_.data](Index k) { dX[k] = 0; });
    double size = 0, residual = 0;
    int sweeps = 0;
    const bool usable = call.scalar<Flag>(Input::usable) && split();
    std::vector<Tangent> parts(usable ? groups_.size() : 0);
    parallel_for(std::ssize(parts), 20.0 * n_ * n_, [&](Index k) { parts[k] = solve(k); });
    for (const Tangent& part : parts) {
      size += part.size;
      residual += part.residual;
      sweeps = std::max(sweeps, part.sweeps);
    }
    // Beyond these limits, squares may have left the range of a double.
    const bool sound = usable && (size == 0 ? is_zero_.load() : size > 1e-250 && size < 1e250);
    call.output<T>(Output::residual, 1)[0] =
        static_cast<T>(sound ? (size ? std::sqrt(residual / size) : 0) : INFINITY);
    call.output<std::int32_t>(Output::sweeps, 1)[0] = sweeps;
  }

 private:
  // Finds each component's graph. False if any is too dense, or the support is not symmetric.
  bool split() {
    const Graph whole = read_graph(support_);
    Components components(n_);
    for (Index j = 0; j < n_; ++j) {
      for (Index i : whole.of(j, whole.rows)) {
        if (!support_(j, i)) return false;
        components.join(i, j);
      }
    }
    groups_ = components.groups();
    std::vector<std::int32_t> place(n_);
    for (const auto& group : groups_) {
      for (std::int32_t k = 0; Index i : group) place[i] = k++;
      Graph& graph = graphs_.emplace_back();
      for (Index j : group) {
        for (Index i : whole.of(j, whole.rows)) graph.rows.push_back(place[i]);
        graph.start.push_back(std::ssize(graph.rows));
      }
      if (!is_sparse_enough(graph)) return false;
    }
    return true;
  }

  Tangent solve(Index k) {
    const std::span<const std::int32_t> variables = groups_[k];
    const Graph& graph = graphs_[k];
    const Index n = graph.size();
    std::vector<double> d(n);
    OnSupport known;
    for (Index j = 0; Index i : variables) {
      const double variance = double{C_(i, i)} + W_(i, i);
      d[j++] = 1 / std::sqrt(variance);
      known.diagonal.push_back(dZ_(i, i) / variance);
    }
    for_each_edge(k, [&](Index i, Index j, Index row, Index column, Index) {
      known.entries.push_back((double{dZ_(row, column)} + dZ_(column, row)) / 2 * (d[i] * d[j]));
    });
    for (const auto* part : {&known.diagonal, &known.entries})
      if (!ranges::all_of(*part, [](double entry) { return entry == 0; })) is_zero_ = false;

    const double own = known.diagonal[0];
    Tangent found{{{-own}, {}}, own * own};
    if (n > 1)
      found = differentiate(graph, slack(variables, d), std::move(known), aim_, max_sweeps_);
    for (Index j = 0; j < n; ++j)
      dX_(variables[j], variables[j]) = static_cast<T>(mu_ * found.dX.diagonal[j] * d[j] * d[j]);
    for_each_edge(k, [&](Index i, Index j, Index row, Index column, Index t) {
      dX_(row, column) = static_cast<T>(mu_ * found.dX.entries[t] * (d[i] * d[j]));
    });
    return found;
  }

  // Runs visit(i, j, row, column, t) on edge t of a component, in its own numbers and the user's.
  template <class Visit>
  void for_each_edge(Index k, Visit visit) const {
    const Graph& graph = graphs_[k];
    for (Index j = 0, t = 0; j < graph.size(); ++j)
      for (Index i : graph.of(j, graph.rows)) visit(i, j, groups_[k][i], groups_[k][j], t++);
  }

  // The symmetric part of C + W, with a unit diagonal.
  Matrix<double> slack(std::span<const std::int32_t> variables, std::span<const double> d) const {
    Matrix<double> storage = padded_matrix<double>(std::ssize(variables));
    const View<double> Z = storage;
    for_each_pair(Z.rows, [=, C = C_, W = W_](Index i, Index j) {
      const Index row = variables[i], column = variables[j];
      const double sum = (double{C(row, column)} + C(column, row)) / 2 + W(row, column);
      Z(i, j) = Z(j, i) = sum * (d[i] * d[j]);
    });
    return storage;
  }

  Index n_;
  View<const T> C_, W_, dZ_;
  View<const Flag> support_;
  View<T> dX_;
  double mu_, aim_;
  int max_sweeps_;
  std::vector<std::vector<std::int32_t>> groups_;
  std::vector<Graph> graphs_;
  std::atomic<bool> is_zero_ = true;
};

}  // namespace
}  // namespace jdspg::sweeps

void jdspg::kernels::tangent(const Call& call) {
  for_each_item(call, call.outputs.at(sweeps::Output::sweeps), [](const Call& item) {
    with_real_type(item.inputs.at(sweeps::Input::C),
                   [&]<class T>(T) { sweeps::TangentRun<T> run(item); });
  });
}
