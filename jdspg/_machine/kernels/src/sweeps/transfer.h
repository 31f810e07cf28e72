// Between the user's n x n matrices and the components.
#pragma once

#include <cmath>
#include <variant>

#include "certificate.h"
#include "components.h"
#include "passes.h"

namespace jdspg::sweeps {

// The places of the kernel's buffers. `Operands` and `Results` in `_solver/start/sweeps.py`
// describe them.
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
    max_sweeps,
    // Only for a joint model.
    strength,
    weights,
    coupling,
    couples_diagonal
  };
};

struct Output {
  enum : Index { X, W, measures, sweeps, usable, history };
};

using Variables = std::vector<std::int32_t>;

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

// The matrices of one problem, or of one of its groups. C may be float64 where T is float.
template <class T>
struct Buffers {
  Index n;
  std::variant<View<const float>, View<const double>> C;
  View<const T> positive, negative;  // a cost that is one number has no rows
  std::span<const T> diagonal;
  View<const T> first_W, first_X;
  bool warm;
  View<T> X, W;

  explicit Buffers(const Call& call, Index group = 0, Index groups = 1)
      : n(call.inputs.at(Input::C).axis(0)),
        positive(optional_matrix(call, Input::positive)),
        negative(optional_matrix(call, Input::negative)),
        diagonal(call.input<T>(Input::diagonal, n)),
        first_W(optional_matrix(call, Input::first_W, group, groups)),
        first_X(optional_matrix(call, Input::first_X, group, groups)),
        warm(call.scalar<Flag>(Input::warm) && first_W.rows),
        X(part(call.output<T>(Output::X, groups * n * n), group)),
        W(part(call.output<T>(Output::W, groups * n * n), group)) {
    require(positive.rows == negative.rows && first_W.rows == first_X.rows, "shapes disagree");
    with_real_type(call.inputs.at(Input::C), [&]<class Entry>(Entry) {
      C = part(call.input<Entry>(Input::C, groups * n * n), group);
    });
  }

  template <class Entry>
  View<Entry> part(std::span<Entry> stack, Index group) const {
    return square(stack.subspan(group * n * n), n);
  }

  View<const T> optional_matrix(const Call& call, Index k, Index group = 0,
                                Index groups = 1) const {
    if (call.inputs.at(k).shape.empty()) return square(call.input<T>(k, 1), 0);
    return part(call.input<T>(k, groups * n * n), group);
  }

  double variance(Index i) const {
    return std::visit([i](auto C) -> double { return C(i, i); }, C);
  }

  // Sets W = -C, as it is between components.
  void negate() const {
    const auto from = [n = n, W = W](auto C) {
      for_each_pair(n,
                    [=](Index i, Index j) { W(i, j) = W(j, i) = T(-(C(i, j) / 2 + C(j, i) / 2)); });
    };
    std::visit(from, C);
  }

  // The symmetric part of C on these variables. Unless it has been rounded, `negate` left it in W.
  Matrix<double> block(std::span<const std::int32_t> variables) const {
    if (std::holds_alternative<View<const T>>(C)) return block_of(W, variables, -1);
    auto whole = std::visit([&](auto C) { return block_of(C, variables); }, C);
    for_each_pair(std::ssize(variables), [M = View<double>(whole)](Index i, Index j) {
      M(i, j) = M(j, i) = M(i, j) / 2 + M(j, i) / 2;
    });
    return whole;
  }

  // For a variable with no edges.
  Measures solve_alone(Index i, double W_ii, const Precision& precision) const {
    double X_ii;
    const Measures found = measure_alone(variance(i) + W_ii, precision, X_ii);
    X(i, i) = static_cast<T>(X_ii);
    W(i, i) = static_cast<T>(W_ii);
    return found;
  }
};

// Sets X = 0 and W = -C. Returns the components of the entries where that W is outside the box.
template <class T>
std::vector<Variables> screen(const Buffers<T>& io) {
  const Index n = io.n;
  const View<T> W = io.W;
  io.negate();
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

// After `screen`.
template <class T>
Box load(const Buffers<T>& io, Variables variables) {
  Box box;
  box.variables = std::move(variables);
  box.C = box.C_entries = io.block(box.variables);
  box.positive.everywhere = *io.positive.data;
  box.negative.everywhere = *io.negative.data;
  if (io.positive.rows) {
    box.positive.matrix = box.positive_entries = block_of(io.positive, box.variables);
    const bool same = io.negative.data == io.positive.data;
    if (!same) box.negative_entries = block_of(io.negative, box.variables);
    box.negative.matrix = same ? box.positive_entries : box.negative_entries;
  }
  box.take_diagonal(io.diagonal);
  return box;
}

}  // namespace jdspg::sweeps
