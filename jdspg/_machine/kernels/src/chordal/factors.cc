// Factorisations on a chordal pattern. A failure is -inf.
#include <cmath>
#include <limits>
#include <numeric>

#include "dense.h"
#include "kernels.h"
#include "lapack.h"
#include "pattern.h"
#include "threads.h"

namespace jdspg::chordal {
namespace {

constexpr double failure = -std::numeric_limits<double>::infinity();
// On matrices with no more rows than this, a call of the BLAS costs more than the arithmetic.
constexpr Index tiny = 12;
// About so many operations go into one task.
constexpr double task_work = 2e6;

// Replaces A by its Cholesky factor, unless it is not definite.
bool factor(View<double> A) {
  if (A.rows > tiny) return cholesky(A) != failure;
  for (Index j = 0; j < A.rows; ++j) {
    for (Index k = 0; k < j; ++k)
      for (Index i = j; i < A.rows; ++i) A(i, j) -= A(i, k) * A(j, k);
    if (!(A(j, j) > 0 && std::isfinite(A(j, j)))) return false;
    const double inverse = 1 / std::sqrt(A(j, j));
    for (Index i = j; i < A.rows; ++i) A(i, j) *= inverse;
  }
  return true;
}

// B = inv(L)' B.
void substitute_backward(View<double> L, View<double> B) {
  if (L.rows > tiny) return lapack::trsm(L, 'T', B);
  for (Index j = 0; j < B.columns; ++j) {
    for (Index i = L.rows - 1; i >= 0; --i) {
      for (Index k = i + 1; k < L.rows; ++k) B(i, j) -= L(k, i) * B(k, j);
      B(i, j) /= L(i, i);
    }
  }
}

// Adds `sign` times P P' to a packed matrix, where P has a row for the last members of a clique.
void add_square(const Pattern& pattern, Index k, View<double> P, double sign, std::span<double> to,
                std::vector<Id>& scratch) {
  const Index size = pattern.size(k), skipped = size - P.rows;
  if (P.rows <= tiny) {
    return pattern.for_each_entry(k, skipped, size, scratch, [&](Index a, Index b, Index at) {
      for (Index c = 0; c < P.columns; ++c) to[at] += sign * P(a - skipped, c) * P(b - skipped, c);
    });
  }
  const Index strip = P.rows < 256 ? 32 : 128;
  parallel_ranges(P.rows, strip, 0.1 * P.rows * P.rows * P.columns, [&](Index first, Index count) {
    const Matrix<double> product(P.rows - first, count);
    lapack::gemm<double>(sign, P.some_rows(first, product.rows), 'N', P.some_rows(first, count),
                         'T', 0, product);
    std::vector<Id> own;
    const Index corner = skipped + first;
    pattern.for_each_entry(k, corner, corner + count, own, [&](Index a, Index b, Index at) {
      to[at] += product(a - corner, b - corner);
    });
  });
}

double twice_log_diagonal(View<double> L) {
  double sum = 0;
  for (Index j = 0; j < L.columns; ++j) sum += 2 * std::log(L(j, j));
  return sum;
}

double total(const std::vector<double>& terms) {
  // A sum that carries its rounding error; long double is no wider on Arm Macs.
  double sum = 0, lost = 0;
  for (double term : terms) {
    if (term == failure) return failure;
    const double added = term - lost, next = sum + added;
    lost = (next - sum) - added;
    sum = next;
  }
  return sum;
}

// Where runs of supernodes start that each make a task, and the end.
std::vector<Index> tasks(const Pattern& pattern) {
  std::vector<Index> cuts{0};
  double work = 0;
  for (Index k = 0; k < pattern.count; ++k) {
    const double size = pattern.size(k);
    work += size * size * (size / 3 + 50);
    if (work > task_work || k + 1 == pattern.count) cuts.push_back(k + 1), work = 0;
  }
  return cuts;
}

}  // namespace
}  // namespace jdspg::chordal

namespace jdspg::kernels {
using namespace chordal;

// With Z on a clique = R R', separator first, the supernode's own variables add their part of
// logdet R R' to the completion's, and G G' to its inverse, for their columns G of inv(R)'.
void complete(const Call& call) {
  const Pattern pattern(call);
  const auto Z = call.input<double>(Pattern::inputs, pattern.length());
  const bool inverts = call.outputs.size() > 1;
  const std::vector<Index> starts = pattern.panel_starts(), cuts = tasks(pattern);
  const Matrix<double> panels(inverts ? starts.back() : 0, 1);
  std::vector<double> logdets(pattern.count, failure);
  // The last cliques are the largest.
  parallel_for(std::ssize(cuts) - 1, task_work, [&](Index task) {
    const auto end = cuts.rbegin() + task;
    Matrix<double> room;
    std::vector<Id> scratch;
    for (Index k = end[1]; k < end[0]; ++k) {
      const Index size = pattern.size(k), own = pattern.own(k), shared = size - own;
      if (size > room.rows) room = Matrix<double>(size, size);
      const View<double> R = room.part(0, 0, size, size);
      pattern.for_each_entry(k, 0, own, scratch, [&](Index a, Index b, Index at) {
        (a < own ? R(shared + a, shared + b) : R(shared + b, a - own)) = Z[at];
      });
      pattern.for_each_entry(k, own, size, scratch,
                             [&](Index a, Index b, Index at) { R(a - own, b - own) = Z[at]; });
      if (!factor(R)) return;
      logdets[k] = twice_log_diagonal(R.part(shared, shared, own, own));
      if (!inverts) continue;
      const View<double> G = pattern.panel(k, panels.data[starts[k]]);
      std::fill_n(G.data, size * own, 0);
      for (Index j = 0; j < own; ++j) G(shared + j, j) = 1;
      substitute_backward(R, G);
      for (Index j = 0; j < own; ++j) std::rotate(&G(0, j), &G(shared, j), &G(0, j) + size);
    }
  });
  const double logdet = call.output<double>(0, 1)[0] = total(logdets);
  if (!inverts) return;
  const auto X = call.output<double>(1, pattern.length());
  ranges::fill(X, logdet == failure ? std::numeric_limits<double>::quiet_NaN() : 0);
  std::vector<Id> scratch;
  for (Index k = 0; k < pattern.count && logdet != failure; ++k)
    add_square(pattern, k, pattern.panel(k, panels.data[starts[k]]), 1, X, scratch);
}

// From the last variable to the first: given its later neighbours a, each is made independent of
// its other later ones f. That sets Z_fj = Z_fa inv(Z_aa) Z_aj.
void extend(const Call& call) {
  const Pattern pattern(call);
  const auto Z = call.output<double>(0, pattern.length());
  const auto given = call.input<Flag>(Pattern::inputs + 1, pattern.length());
  ranges::copy(call.input<double>(Pattern::inputs, pattern.length()), Z.begin());
  const Matrix<double> M(pattern.widest, pattern.widest), room(pattern.widest, pattern.widest + 1);
  std::vector<Id> scratch, neighbours;
  std::vector<Index> places(pattern.widest);
  for (Index k = pattern.count - 1; k >= 0; --k) {
    const Index size = pattern.size(k);
    const auto load = [&](Index a, Index b, Index at) { M(a, b) = M(b, a) = Z[places[a] = at]; };
    pattern.for_each_entry(k, pattern.own(k), size, scratch, load);
    for (Index j = pattern.own(k) - 1; j >= 0; --j) {
      pattern.for_each_entry(k, j, j + 1, scratch, load);
      neighbours.clear();
      for (Id a = j + 1; a < size; ++a)
        if (given[places[a]]) neighbours.push_back(a);
      const Index count = std::ssize(neighbours);
      if (count == size - j - 1) continue;
      const View<double> L = room.part(0, 1, count, count), beta = room.part(0, 0, count, 1);
      for (Index b = 0; b < count; ++b)
        for (Index a = b; a < count; ++a) L(a, b) = M(neighbours[a], neighbours[b]);
      if (!factor(L)) continue;
      for (Index a = 0; a < count; ++a) {
        beta(a, 0) = M(neighbours[a], j);
        for (Index b = 0; b < a; ++b) beta(a, 0) -= L(a, b) * beta(b, 0);
        beta(a, 0) /= L(a, a);
      }
      substitute_backward(L, beta);
      for (Index f = j + 1; f < size; ++f) {
        if (given[places[f]]) continue;
        double sum = 0;
        for (Index a = 0; a < count; ++a) sum += M(f, neighbours[a]) * beta(a, 0);
        Z[places[f]] = M(f, j) = M(j, f) = sum;
      }
    }
  }
}

// Where [D; S] is what the earlier supernodes leave of X on the own columns of a clique, its panel
// is [I; -S] inv(D).
void factor_sparse(const Call& call) {
  const Pattern pattern(call);
  const auto X = call.input<double>(Pattern::inputs, pattern.length());
  const std::vector<Index> starts = pattern.panel_starts();
  const auto panels = call.output<double>(1, call.outputs.at(1).size() ? starts.back() : 0);
  std::vector<double> rest(X.begin(), X.end()), logdets(pattern.count, failure);
  std::vector<Id> scratch;
  Matrix<double> room;
  for (Index k = 0; k < pattern.count; ++k) {
    const Index size = pattern.size(k), own = pattern.own(k);
    if (size > room.rows || own > room.columns) room = Matrix<double>(size, own);
    const View<double> F = room.part(0, 0, size, own), L = F.some_rows(0, own),
                       S = F.some_rows(own, size - own);
    pattern.for_each_entry(k, 0, own, scratch,
                           [&](Index a, Index b, Index at) { F(a, b) = rest[at]; });
    if (!factor(L)) break;
    logdets[k] = twice_log_diagonal(L);
    parallel_ranges(S.rows, 128, 0.1 * S.rows * own * own,
                    [&](Index first, Index count) { substitute(L, S.some_rows(first, count)); });
    add_square(pattern, k, S, -1, rest, scratch);
    if (panels.empty()) continue;
    const Matrix<double> U(own, own);
    for (Index j = 0; j < own; ++j)
      for (Index i = 0; i < own; ++i) U(i, j) = i == j;
    substitute<double>(L, U);
    const View<double> panel = pattern.panel(k, panels[starts[k]]);
    lapack::gemm<double>(1, U, 'N', U, 'T', 0, panel.some_rows(0, own));
    lapack::gemm<double>(-1, S, 'N', U, 'T', 0, panel.some_rows(own, S.rows));
  }
  call.output<double>(0, 1)[0] = total(logdets);
}

}  // namespace jdspg::kernels
