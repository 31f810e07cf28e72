// Between the user's n x n matrices and the components.
#pragma once

#include <cmath>

#include "component.h"
#include "components.h"
#include "passes.h"

namespace jdspg::sweeps {

// The places of the kernel's buffers. `Operands` and `Results` in `_start/sweeps.py` describe them.
struct Input {
  enum : Index {
    C,
    positive,
    negative,
    diagonal,
    first_W,
    first_X,
    warm,
    valid,
    mu,
    tol,
    aim,
    negligible_work,
    max_iter,
    max_sweeps
  };
};

struct Output {
  enum : Index { X, W, measures, sweeps, usable, history };
};

// The matrices of one problem.
template <class T>
struct Buffers {
  Index n;
  View<const T> C, positive, negative;  // a cost that is one number has no rows
  std::span<const T> diagonal;
  View<const T> first_W, first_X;
  bool warm;
  View<T> X, W;

  explicit Buffers(const Call& call)
      : n(call.inputs.at(Input::C).axis(0)),
        C(square(call.input<T>(Input::C, n * n), n)),
        positive(optional_matrix(call, Input::positive)),
        negative(optional_matrix(call, Input::negative)),
        diagonal(call.input<T>(Input::diagonal, n)),
        first_W(optional_matrix(call, Input::first_W)),
        first_X(optional_matrix(call, Input::first_X)),
        warm(call.scalar<Flag>(Input::warm) && first_W.rows),
        X(square(call.output<T>(Output::X, n * n), n)),
        W(square(call.output<T>(Output::W, n * n), n)) {
    require(positive.rows == negative.rows && first_W.rows == first_X.rows, "shapes disagree");
  }

  View<const T> optional_matrix(const Call& call, Index k) const {
    const Index size = call.inputs.at(k).shape.empty() ? 0 : n;
    return square(call.input<T>(k, size ? n * n : 1), size);
  }

  double variance(Index i) const { return double{C(i, i)} + diagonal[i]; }
};

// Sets X = 0 and W = -C, as they are between components. Returns the components of the entries
// where that W is outside the box.
template <class T>
std::vector<std::vector<std::int32_t>> screen(const Buffers<T>& io) {
  const Index n = io.n;
  const View<const T> C = io.C;
  const View<T> W = io.W;
  for_each_pair(n, [=](Index i, Index j) { W(i, j) = W(j, i) = -(C(i, j) / 2 + C(j, i) / 2); });
  Components components(n);
  parallel_for(2, 1.0 * n * n, [&](Index task) {
    if (task) return std::fill_n(io.X.data, n * n, T(0)), void();
    std::vector<Flag> storage(round_up(n, cache_line));
    std::vector<std::int32_t> linked;
    const std::span<Flag> flags = storage;
    vectorized([&] {
      for (Index j = 0; j < n && components.count() > 1; ++j) {
        const auto w = W.column(j);
        const auto mark = [=](auto above, auto below) {
#pragma omp simd
          for (Index i = 0; i < j; ++i) flags[i] = Flag{w[i] > above(i)} | Flag{w[i] < -below(i)};
        };
        if (io.positive.rows) {
          mark([costs = io.positive.column(j)](Index i) { return costs[i]; },
               [costs = io.negative.column(j)](Index i) { return costs[i]; });
        } else {
          mark([cost = *io.positive.data](Index) { return cost; },
               [cost = *io.negative.data](Index) { return cost; });
        }
        linked.clear();
        append_flagged(flags.first(round_up(j, cache_line)), linked);
        for (Index i : linked) components.join(i, j);
      }
    });
  });
  return components.groups();
}

template <class T>
Matrix<double> block_of(View<T> matrix, std::span<const std::int32_t> variables, double sign = 1) {
  const Index n = std::ssize(variables);
  Matrix<double> block(n, n);
  parallel_ranges(n, 64, 2.0 * n * n, [&](Index first, Index count) {
    for (Index j = first; j < first + count; ++j) {
      const auto column = matrix.column(variables[j]);
      for (Index i = 0; i < n; ++i) block(i, j) = sign * column[variables[i]];
    }
  });
  return block;
}

// After `screen`, which leaves the symmetric part of -C in W.
template <class T>
Box load(const Buffers<T>& io, std::vector<std::int32_t> variables) {
  Box box;
  box.variables = std::move(variables);
  box.C = block_of(io.W, box.variables, -1);
  box.positive.everywhere = *io.positive.data;
  box.negative.everywhere = *io.negative.data;
  if (io.positive.rows) {
    box.positive.matrix = box.positive_entries = block_of(io.positive, box.variables);
    const bool same = io.negative.data == io.positive.data;
    if (!same) box.negative_entries = block_of(io.negative, box.variables);
    box.negative.matrix = same ? box.positive_entries : box.negative_entries;
  }
  for (Index i : box.variables) {
    box.diagonal.push_back(io.diagonal[i]);
    box.root.push_back(std::sqrt(io.variance(i)));
    box.scale.push_back(1 / box.root.back());
  }
  return box;
}

// The variables by maximum cardinality search on the fixed entries. If those form a chordal graph,
// each variable's earlier neighbours are then a clique.
inline std::vector<std::int32_t> most_linked_first(const Box& box) {
  std::vector<std::int32_t> order, links(box.size(), 0);
  while (order.size() < links.size()) {
    const Index j = std::max_element(links.begin(), links.end()) - links.begin();
    order.push_back(box.variables[j]);
    for (Index i = 0; i < box.size(); ++i) links[i] += links[i] >= 0 && box.is_fixed(i, j);
    links[j] = -1;
  }
  return order;
}

template <class T>
void start_from(const Buffers<T>& io, double mu, Component& to) {
  const Box& box = to.box;
  if (!io.warm) return to.start_cold();
  to.start_warm(block_of(io.first_W, box.variables), block_of(io.first_X, box.variables), mu);
}

// Writes a component's W and X.
template <class T>
void store(const Component& from, const Buffers<T>& io) {
  const Box& box = from.box;
  const std::span<const std::int32_t> variables = box.variables;
  const Index n = box.size();
  parallel_ranges(n, 64, 2.0 * n * n, [&](Index first, Index count) {
    std::vector<T> storage(n);
    const std::span<T> column = storage;
    for (Index j = first; j < first + count; ++j) {
      from.with_slack([&](auto Z) {
        vectorized([&] {
          down_dual_column(box, Z, j, 0, [=](Index i, double, double W) { column[i] = T(W); });
        });
      });
      const Index own = variables[j];
      for (Index i = 0; i < n; ++i) io.W(variables[i], own) = column[i];
      io.W(own, own) = io.diagonal[own];
      io.X(own, own) = static_cast<T>(from.X.diagonal[j]);
    }
  });
  for (const auto [row, column, value] : from.X.edges) {
    const Index i = variables[row], j = variables[column];
    io.X(i, j) = io.X(j, i) = static_cast<T>(value);
    io.W(i, j) = io.W(j, i) = static_cast<T>(box.slope(row, column, value));
  }
}

}  // namespace jdspg::sweeps
