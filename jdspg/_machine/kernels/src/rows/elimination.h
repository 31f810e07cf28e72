// L D L' of a sparse quasi-definite matrix, in order of minimum degree.
//
// Such a matrix has a positive definite block and a negative definite one, and can be factored in
// any order (Vanderbei 1995). Where the fill would exceed the budgets, a pivot keeps only its
// strongest edges. Each dropped edge moves onto the two diagonal entries that it joined, which
// keeps both blocks definite (Ajiz and Jennings 1984). The degrees count only the edges that were
// kept, which the order of `chordal/ordering.cc` cannot know.
#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "call.h"

namespace jdspg {

class Elimination {
 public:
  struct Edge {
    std::int32_t node;
    double value;
  };
  // Receives each node in turn, with its pivot and its column of L.
  using Output = std::function<void(std::int32_t, double, const std::vector<Edge>&)>;

  // A pivot keeps at least this many edges, if there is room.
  static constexpr Index least_kept = 12;

  // Every pivot of the new node has the sign of `diagonal`, and at least its size.
  std::int32_t add_node(double diagonal);
  void add_to_diagonal(std::int32_t node, double value) { nodes_[node].diagonal += value; }
  // Repeated edges add up.
  void add_edge(std::int32_t a, std::int32_t b, double value);

  // L and D together get at most `room` entries, which must be one for each node at least. Returns
  // whether nothing was dropped.
  bool run(Index room, double work, const Output& output);

 private:
  struct Node {
    double diagonal, least;
    std::vector<Edge> edges = {};  // may repeat, and lead to nodes that are gone
    Index degree = 0;              // exact after `tidy`; otherwise an upper bound
    Index tidy_size = 0;
    bool gone = false;
  };

  void tidy(Node& node);
  void thin(Node& node, Index kept);

  std::vector<Node> nodes_;
  std::vector<std::int32_t> place_;  // scratch: -1, or where `tidy` has put the edge to each node
};

}  // namespace jdspg
