// An elimination order by approximate minimum degree (Amestoy, Davis and Duff 1996).
//
// An eliminated variable leaves a clique of its neighbours, which is kept as one list, and not as
// edges. So unlike `rows/elimination.h`, this costs far less than the factorisation does.
#include <cmath>
#include <utility>

#include "kernels.h"
#include "matrix.h"

namespace jdspg {
namespace {

using Id = std::int32_t;
constexpr Id none = -1;

class MinimumDegree {
 public:
  MinimumDegree(std::span<const Id> starts, std::span<const Id> neighbours)
      : n_(std::ssize(starts) - 1), nodes_(n_), first_of_degree_(n_ + 1, none) {
    // A hub would be visited at nearly every step. It goes last anyway.
    const double most = 10 * std::sqrt(n_);
    for (Id i = n_ - 1; i >= 0; --i) {
      require(0 <= starts[i] && starts[i] <= starts[i + 1], "the graph's starts must rise");
      Node& node = nodes_[i];
      node.variables.assign(neighbours.begin() + starts[i], neighbours.begin() + starts[i + 1]);
      require(ranges::all_of(node.variables, [&](Id j) { return 0 <= j && j < n_ && j != i; }),
              "the graph has a bad edge");
      node.last_twin = i;
      node.weight = std::ssize(node.variables) <= most;
      node.weight ? list(i, std::min(std::ssize(node.variables), n_)) : hubs_.push_back(i);
    }
  }

  // False once the factor is seen to have more than `most` entries.
  bool run(double most, std::span<Id> order, const Call& call) {
    auto next = order.begin();
    Index left = n_ - std::ssize(hubs_);
    for (double entries = 0; left > 0;) {
      while (first_of_degree_[least_] == none) ++least_;
      const Id pivot = first_of_degree_[least_];
      unlist(pivot);
      for (Id twin = pivot; twin != none; twin = nodes_[twin].next_twin) *next++ = twin;
      const double weight = std::exchange(nodes_[pivot].weight, 0);
      left -= weight;
      const double size = form_clique(pivot);
      entries += weight * (size + (weight + 1) / 2);
      if (entries + size * (size + 1) / 2 > most) return false;
      update_neighbours(pivot, left);
      if (call.check_in) call.check_in(0);
    }
    ranges::copy(hubs_, next);
    return true;
  }

 private:
  // A variable; once eliminated, the clique of its `variables`.
  struct Node {
    std::vector<Id> variables, cliques;
    Id weight = 0;  // of a variable with its twins; zero once it is gone
    Id size = 0;    // the weight of a clique; zero once another contains it
    Id degree = 0, outside = 0;
    Id before = none, after = none;  // among those of its degree
    Id next_twin = none, last_twin = none;
    Index mark = 0;
  };

  void list(Id i, Index degree) {
    Node& node = nodes_[i];
    node.degree = degree;
    node.before = none;
    node.after = std::exchange(first_of_degree_[degree], i);
    if (node.after != none) nodes_[node.after].before = i;
    least_ = std::min(least_, degree);
  }

  void unlist(Id i) {
    const Node& node = nodes_[i];
    (node.before == none ? first_of_degree_[node.degree] : nodes_[node.before].after) = node.after;
    if (node.after != none) nodes_[node.after].before = node.before;
  }

  // Marks its members.
  Id form_clique(Id pivot) {
    Node& clique = nodes_[pivot];
    std::vector<Id> members;
    const auto join = [&, mark = ++mark_](const std::vector<Id>& variables) {
      for (Id i : variables) {
        if (!nodes_[i].weight || std::exchange(nodes_[i].mark, mark) == mark) continue;
        members.push_back(i);
        clique.size += nodes_[i].weight;
        unlist(i);
      }
    };
    join(clique.variables);
    for (Id old : std::exchange(clique.cliques, {})) {
      join(std::exchange(nodes_[old].variables, {}));
      nodes_[old].size = 0;
    }
    clique.variables = std::move(members);
    return clique.size;
  }

  // A degree is bounded by the new clique, and what each other clique has outside it.
  void update_neighbours(Id pivot, Index left) {
    const Node& clique = nodes_[pivot];
    for (Id i : clique.variables) {
      for (Id k : nodes_[i].cliques) {
        Node& other = nodes_[k];
        if (std::exchange(other.mark, mark_) != mark_) other.outside = other.size;
        other.outside -= nodes_[i].weight;
      }
    }
    hashes_.clear();
    for (Id i : clique.variables) {
      Node& node = nodes_[i];
      std::erase_if(node.cliques, [&](Id k) { return !nodes_[k].size || !nodes_[k].outside; });
      std::erase_if(node.variables,
                    [&](Id j) { return !nodes_[j].weight || nodes_[j].mark == mark_; });
      Index outside = 0, hash = 0;
      for (Id k : node.cliques) outside += nodes_[k].outside, hash += k;
      for (Id j : node.variables) outside += nodes_[j].weight, hash += j;
      node.degree = std::min<Index>(node.degree, outside);
      node.cliques.push_back(pivot);
      hashes_.emplace_back(hash, i);
    }
    merge_twins();
    for (Id i : clique.variables)
      if (const Node& node = nodes_[i]; node.weight)
        list(i, std::min<Index>(Index{node.degree} + clique.size, left) - node.weight);
  }

  // Variables with the same neighbours are eliminated as one.
  void merge_twins() {
    std::sort(hashes_.begin(), hashes_.end());
    for (auto a = hashes_.begin(); a != hashes_.end(); ++a) {
      Node& node = nodes_[a->second];
      if (!node.weight || a + 1 == hashes_.end() || a[1].first != a->first) continue;
      ++mark_;
      for (const auto* ids : {&node.cliques, &node.variables})
        for (Id k : *ids) nodes_[k].mark = mark_;
      const auto same = [&](const std::vector<Id>& ours, const std::vector<Id>& theirs) {
        return ours.size() == theirs.size() &&
               ranges::all_of(theirs, [&](Id k) { return nodes_[k].mark == mark_; });
      };
      for (auto b = a + 1; b != hashes_.end() && b->first == a->first; ++b) {
        Node& twin = nodes_[b->second];
        if (!twin.weight || !same(node.cliques, twin.cliques) ||
            !same(node.variables, twin.variables))
          continue;
        node.weight += std::exchange(twin.weight, 0);
        nodes_[std::exchange(node.last_twin, twin.last_twin)].next_twin = b->second;
      }
    }
  }

  Index n_, least_ = 0, mark_ = 0;
  std::vector<Node> nodes_;
  std::vector<Id> first_of_degree_, hubs_;
  std::vector<std::pair<Index, Id>> hashes_;
};

}  // namespace

void kernels::minimum_degree(const Call& call) {
  const Index n = call.outputs.at(0).size();
  const auto starts = call.input<Id>(0, n + 1);
  MinimumDegree graph(starts, call.input<Id>(1, starts[n]));
  call.output<Flag>(1, 1)[0] = graph.run(call.scalar<double>(2), call.output<Id>(0, n), call);
}

}  // namespace jdspg
