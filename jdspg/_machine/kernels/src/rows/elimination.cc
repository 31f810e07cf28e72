#include "elimination.h"

#include <algorithm>
#include <cmath>
#include <queue>
#include <utility>

namespace jdspg {

std::int32_t Elimination::add_node(double diagonal) {
  nodes_.push_back({diagonal, diagonal});
  place_.push_back(-1);
  return static_cast<std::int32_t>(nodes_.size() - 1);
}

void Elimination::add_edge(std::int32_t a, std::int32_t b, double value) {
  for (const auto& [from, to] : {std::pair(a, b), std::pair(b, a)}) {
    Node& node = nodes_[from];
    node.edges.push_back({to, value});
    if (std::ssize(node.edges) > 2 * node.tidy_size + 16) tidy(node);
  }
}

void Elimination::tidy(Node& node) {
  std::int32_t count = 0;
  for (const Edge edge : node.edges) {
    if (nodes_[edge.node].gone) continue;
    if (std::int32_t& place = place_[edge.node]; place < 0) {
      node.edges[place = count++] = edge;
    } else {
      node.edges[place].value += edge.value;
    }
  }
  node.edges.resize(count);
  for (const Edge& edge : node.edges) place_[edge.node] = -1;
  node.degree = node.tidy_size = count;
}

void Elimination::thin(Node& node, Index kept) {
  const auto size = [](const Node& of) { return std::fmax(of.diagonal / of.least, 1) * of.least; };
  // A NaN would break the ordering.
  const auto strength = [&](const Edge& edge) {
    return std::fmax(edge.value * edge.value / std::abs(size(nodes_[edge.node])), 0);
  };
  std::nth_element(node.edges.begin(), node.edges.begin() + kept, node.edges.end(),
                   [&](const Edge& a, const Edge& b) { return strength(a) > strength(b); });
  const double own = std::abs(size(node));
  for (const Edge& edge : std::span(node.edges).subspan(kept)) {
    Node& other = nodes_[edge.node];
    const double ratio = std::sqrt(own / std::abs(size(other)));
    node.diagonal += std::copysign(edge.value * ratio, node.least);
    other.diagonal += std::copysign(edge.value / ratio, other.least);
  }
}

bool Elimination::run(Index room, double work, const Output& output) {
  using Entry = std::pair<Index, std::int32_t>;
  std::priority_queue<Entry, std::vector<Entry>, std::greater<>> queue;
  for (std::int32_t k = 0; k < std::ssize(nodes_); ++k) {
    tidy(nodes_[k]);
    queue.emplace(nodes_[k].degree, k);
  }
  bool exact = true;
  std::vector<Edge> column;
  for (Index left = std::ssize(nodes_); left > 0;) {
    const auto [listed, k] = queue.top();
    queue.pop();
    Node& node = nodes_[k];
    if (node.gone || listed != node.degree) continue;
    tidy(node);
    // If the nodes that are left were all like this one, they would fit the budgets. Once edges
    // have been dropped, a wide column is no longer worth its cost.
    const Index degree = node.degree, share = room / left - 1;
    const bool fits = degree <= std::min(2 * share, room - left) &&
                      (degree <= least_kept || (exact && 1.0 * left * degree * degree <= work));
    const Index kept = fits ? degree : std::min({degree, least_kept, share});
    if (kept < degree) thin(node, kept);
    exact &= kept == degree;
    room -= kept + 1;
    work -= 1.0 * kept * kept;
    --left;

    node.gone = true;
    const double pivot = std::fmax(node.diagonal / node.least, 1) * node.least;
    const std::vector<Edge> edges = std::exchange(node.edges, {});
    column.assign(edges.begin(), edges.begin() + kept);
    for (Edge& edge : column) edge.value /= pivot;
    output(k, pivot, column);
    for (Index a = 0; a < degree; ++a) {
      Node& other = nodes_[edges[a].node];
      --other.degree;
      if (a < kept) {
        other.diagonal -= edges[a].value * column[a].value;
        for (const Edge& edge : column)
          if (edge.node != edges[a].node)
            other.edges.push_back({edge.node, -edges[a].value * edge.value});
        other.degree += kept - 1;
      }
      // Tidying a long list after each small change would take quadratic time.
      if (std::ssize(other.edges) <= 4 * kept + 8 || std::ssize(other.edges) > 2 * other.tidy_size)
        tidy(other);
      queue.emplace(other.degree, edges[a].node);
    }
  }
  return exact;
}

}  // namespace jdspg
