// A sparse factor of A A' + ridge diag(A A'), and solves with it.
//
// An entry of X that many rows share would fill their whole block of A A'. It becomes a node of its
// own instead, as the Schur complement of [G, a; a', -1] on the rows is G + a a'.
//
// The factor is a stream: for each pivot, ~node and 1 / pivot, then the nodes and values of its
// column of L. It is that of the rows times `scale`, which gives them unit length.
#include <cmath>
#include <numeric>

#include "elimination.h"
#include "kernels.h"
#include "terms.h"

namespace jdspg::kernels {
namespace {

using Edge = Elimination::Edge;

// An entry in more rows than this becomes a node.
constexpr Index most_rows_of_entry = 8;
// The multiply-adds that an exact factor may take: some for any rows, and more for each term.
constexpr double free_work = 3e7, work_per_term = 100;

// The rows that use each position, with repeated terms added up.
struct Columns {
  std::vector<Index> start;
  std::vector<Edge> entries;

  Index count() const { return std::ssize(start) - 1; }
  std::span<Edge> operator[](Index k) {
    return std::span(entries).subspan(start[k], start[k + 1] - start[k]);
  }
};

template <class T>
Columns by_position(const Terms<T>& terms, std::span<const T> gain, Index n, Index m) {
  std::vector<Index> end(gain.size() + 1, 0);
  terms.for_each([&](Index, Index position, T) { ++end[position + 1]; });
  std::partial_sum(end.begin(), end.end(), end.begin());
  std::vector<Edge> sorted(end.back());
  terms.for_each([&](Index row, Index position, T value) {
    const double weight = gain[position] * (position < n ? 1 : std::sqrt(0.5));
    sorted[end[position]++] = {static_cast<std::int32_t>(row), value * weight};
  });
  Columns columns{{0}, {}};
  std::vector<Index> place(m, -1);
  for (Index position = 0, t = 0; position < std::ssize(gain); ++position) {
    for (; t < end[position]; ++t) {
      if (sorted[t].value == 0) continue;
      if (Index& own = place[sorted[t].node]; own < columns.start.back()) {
        own = std::ssize(columns.entries);
        columns.entries.push_back(sorted[t]);
      } else {
        columns.entries[own].value += sorted[t].value;
      }
    }
    if (std::ssize(columns.entries) > columns.start.back())
      columns.start.push_back(std::ssize(columns.entries));
  }
  return columns;
}

// Gives each row unit length, and returns the factors; zero for an empty row.
std::vector<double> normalize(Columns& columns, Index m) {
  std::vector<double> largest(m, 0), scale(m, 0);
  for (const auto [row, value] : columns.entries)
    largest[row] = std::max(largest[row], std::abs(value));
  for (const auto [row, value] : columns.entries) scale[row] += std::pow(value / largest[row], 2);
  for (Index row = 0; row < m; ++row)
    scale[row] = scale[row] > 0 ? 1 / (largest[row] * std::sqrt(scale[row])) : 0;
  for (auto& [row, value] : columns.entries) value *= scale[row];
  return scale;
}

}  // namespace

void factor_gram(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Index length = call.inputs.at(4).size(), room = call.outputs.at(0).size();
    const Index m = call.outputs.at(2).size();
    const double ridge = call.scalar<T>(6);
    Columns columns = by_position(Terms<T>(call, m, length), call.input<T>(4, length),
                                  call.scalar<std::int32_t>(5), m);
    ranges::copy(normalize(columns, m), call.output<T>(2, m).begin());

    Elimination elimination;
    for (Index row = 0; row < m; ++row) elimination.add_node(ridge);
    Index nodes = m;
    for (Index k = 0; k < columns.count(); ++k) {
      const auto column = columns[k];
      if (std::ssize(column) > most_rows_of_entry) {
        const std::int32_t own = elimination.add_node(-1);
        for (const auto [row, value] : column) elimination.add_edge(row, own, value);
        ++nodes;
        continue;
      }
      for (Index a = 0; const auto [row, value] : column) {
        elimination.add_to_diagonal(row, value * value);
        for (const Edge& other : column.first(a++))
          elimination.add_edge(row, other.node, value * other.value);
      }
    }

    require(nodes <= room, "there is no room for the factor");
    const auto index = call.output<std::int32_t>(0, room);
    const auto values = call.output<T>(1, room);
    Index used = 0;
    const auto put = [&](std::int32_t node, double value) {
      index[used] = node;
      values[used++] = static_cast<T>(value);
    };
    const double work = free_work + work_per_term * std::ssize(columns.entries);
    call.output<Flag>(5, 1)[0] =
        elimination.run(room, work, [&](std::int32_t node, double pivot, const auto& column) {
          put(~node, 1 / pivot);
          for (const Edge& edge : column) put(edge.node, edge.value);
        });
    call.output<std::int32_t>(3, 1)[0] = static_cast<std::int32_t>(used);
    call.output<std::int32_t>(4, 1)[0] = static_cast<std::int32_t>(nodes);
  });
}

void solve_gram(const Call& call) {
  with_real_type(call.inputs.at(1), [&]<class T>(T) {
    const Index room = call.inputs.at(0).size(), m = call.inputs.at(2).size();
    const Index used = std::clamp<Index>(call.scalar<std::int32_t>(3), 0, room);
    const auto index = call.input<std::int32_t>(0, room).first(used);
    const auto values = call.input<T>(1, room), scale = call.input<T>(2, m),
               right = call.input<T>(6, m);
    std::vector<double> x(std::max(m, std::min<Index>(call.scalar<std::int32_t>(4), room)), 0);
    for (Index row = 0; row < m; ++row) x[row] = scale[row] * right[row];
    double current = 0;
    for (Index t = 0; t < used; ++t) {
      if (index[t] >= 0) {
        x.at(index[t]) -= values[t] * current;
      } else {
        current = x.at(~index[t]);
        x[~index[t]] *= values[t];
      }
    }
    double sum = 0;
    for (Index t = used - 1; t >= 0; --t) {
      if (index[t] >= 0) {
        sum += values[t] * x[index[t]];
      } else {
        x[~index[t]] -= sum;
        sum = 0;
      }
    }
    const auto result = call.output<T>(0, m);
    for (Index row = 0; row < m; ++row) result[row] = static_cast<T>(scale[row] * x[row]);
  });
}

}  // namespace jdspg::kernels
