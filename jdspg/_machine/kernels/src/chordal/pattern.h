// A chordal pattern, as `Pattern` in `_machine/linalg/pattern.py` describes it. Its four arrays are
// a kernel's first inputs.
#pragma once

#include "matrix.h"

namespace jdspg::chordal {

using Id = std::int32_t;

class Pattern {
 public:
  static constexpr Index inputs = 4;

  explicit Pattern(const Call& call)
      : count(call.inputs.at(0).size() - 1),
        n(call.inputs.at(3).size() - 1),
        first(call.input<Id>(0, count + 1)),
        starts_(call.input<Id>(1, count + 1)),
        members_(call.input<Id>(2, starts_[count])),
        offsets_(call.input<Id>(3, n + 1)),
        owner(n) {
    require(count > 0 && first[0] == 0 && first[count] == n, "the supernodes miss some variables");
    for (Id k = 0; k < count; ++k) {
      require(0 < own(k) && own(k) <= size(k) && first[k + 1] <= n, "a supernode is malformed");
      std::fill_n(&owner[first[k]], own(k), k);
      widest = std::max(widest, size(k));
    }
  }

  Index length() const { return offsets_[n]; }
  Index own(Index k) const { return first[k + 1] - first[k]; }
  Index size(Index k) const { return starts_[k + 1] - starts_[k]; }
  std::span<const Id> clique(Index k) const { return members_.subspan(starts_[k], size(k)); }
  std::span<const Id> separator(Index k) const { return clique(k).subspan(own(k)); }
  // `count` for a root.
  Index parent(Index k) const { return own(k) < size(k) ? owner[separator(k)[0]] : count; }

  // Runs visit(a, b, place in a packed matrix) for all a >= b that index a clique's members, and
  // from `begin` to `end` in b. The later members of a clique are in the clique of each.
  template <class Visit>
  void for_each_entry(Index k, Index begin, Index end, std::vector<Id>& scratch,
                      Visit visit) const {
    const auto members = clique(k);
    scratch.resize(members.size());
    for (Index b = begin, home = -1; b < end; ++b) {
      const Id j = members[b];
      if (home != owner[j]) {
        const auto theirs = clique(home = owner[j]);
        auto at = theirs.begin() + (j - first[home]);
        for (Index a = b; a < size(k); ++a, ++at) {
          if (*at != members[a]) at = std::lower_bound(at, theirs.end(), members[a]);
          scratch[a] = at - theirs.begin();
        }
      }
      visit(b, b, j);
      const Index base = offsets_[j] - scratch[b] - 1;
      for (Index a = b + 1; a < size(k); ++a) visit(a, b, base + scratch[a]);
    }
  }

  // Where each supernode's panel starts, and the end. A panel has a row for each member of the
  // clique, and a column for each that is the supernode's own.
  std::vector<Index> panel_starts() const {
    std::vector<Index> starts(count + 1);
    for (Index k = 0; k < count; ++k) starts[k + 1] = starts[k] + size(k) * own(k);
    return starts;
  }

  View<double> panel(Index k, const double& start) const {
    return {const_cast<double*>(&start), size(k), own(k), size(k)};
  }

  const Index count, n;
  const std::span<const Id> first;

 private:
  const std::span<const Id> starts_, members_, offsets_;

 public:
  std::vector<Id> owner;
  Index widest = 0;
};

}  // namespace jdspg::chordal
