// The derivative of one component's solution, by sweeps of the linearised column update.
//
// dZ is known on the support S, and dX is zero off it. Column j of Z is Z[:, a] beta, where a holds
// the neighbours of j and Z[a, a] beta = Z[a, j]. So its change is
//
//     dZ[:, j] = u + Z[:, a] gamma,    u = dZ[:, a] beta,    Z[a, a] gamma = dZ[a, j] - u[a],
//
// and the column of X, which is (1, -beta) / (1 - beta' Z[a, j]), follows. Visiting each column in
// turn converges as the sweeps themselves did. They run in float32, and are repeated on the
// residual of (Z dX Z)_S = -dZ_S, which is computed in float64.
#pragma once

#include <cstdint>
#include <functional>
#include <span>
#include <vector>

#include "matrix.h"
#include "vector.h"

namespace jdspg::sweeps {

// The support without its diagonal: the rows of each column in turn, increasing.
struct Graph {
  std::vector<Index> start{0};
  std::vector<std::int32_t> rows;

  Index size() const { return std::ssize(start) - 1; }
  Index degree(Index j) const { return start[j + 1] - start[j]; }

  // Column j's part of a vector with a value for each of `rows`.
  template <class Vector>
  auto of(Index j, Vector& values) const {
    return std::span(values).subspan(start[j], degree(j));
  }
};

// A symmetric matrix on the support.
struct OnSupport {
  std::vector<double> diagonal, entries;

  void operator+=(const OnSupport& other) {
    for (Index k = 0; k < std::ssize(diagonal); ++k) diagonal[k] += other.diagonal[k];
    for (Index k = 0; k < std::ssize(entries); ++k) entries[k] += other.entries[k];
  }

  double squared_norm() const {
    return dot<const double>(diagonal, diagonal) + dot<const double>(entries, entries);
  }
};

struct Tangent {
  OnSupport dX;
  double size = 0, residual = 0;  // squared, with each entry weighted by X_ii X_jj
  int sweeps = 0;                 // and products for the residual, which cost as much
};

// Z has a unit diagonal, both triangles, and zeros to the end of each column's last cache line. It
// stops at a relative residual of `aim`, or where conjugate gradients would be faster.
Tangent differentiate(const Graph& graph, View<double> Z, OnSupport dZ, double aim, int max_sweeps);

// Whether that has any prospect.
bool is_sparse_enough(const Graph& graph);

}  // namespace jdspg::sweeps
