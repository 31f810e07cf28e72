// The proximal map of a joint penalty at one entry, in a metric that differs between the groups.
// `group.py` and `fused.py` in `_problem/penalties/` derive it.
//
// `Shrinker` is much faster, but gives them all one length of step. Where their variances or
// weights are far apart, that would hold most of them to a crawl.
#pragma once

#include <span>
#include <vector>

#include "shrink.h"

namespace jdspg::joint {

class UnevenShrinker {
 public:
  // For each group.
  std::vector<double> u, h, x;

  UnevenShrinker(Coupling coupling, Index groups)
      : u(groups), h(groups), x(groups), coupling_(coupling), terms_(groups) {}

  // Sets the x that minimises sum_k (h_k x_k^2 / 2 - u_k x_k) plus the penalty.
  void shrink(double positive, double negative, double strength);

  template <class T>
  void shrink(Costs<T> costs, Index row) {
    shrink(costs.positive[row], costs.negative[row], costs.strength[row]);
  }

 private:
  struct Term {
    double u, h;
    Index group;
    double level = 0, pull = 0;
  };

  void contract(double strength);
  void fuse(std::span<Term> run, double strength) const;

  Coupling coupling_;
  std::vector<Term> terms_;
};

}  // namespace jdspg::joint
