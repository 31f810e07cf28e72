// G, the rest of one group's Z, on the working set of a column.
//
// The group's x is zero in many rows that only other groups need. So a column of G is gathered only
// when a product first needs it.
#pragma once

#include "sweeps/gram.h"
#include "sweeps/panels.h"

namespace jdspg::joint {

// The rows of a column that may have an edge in some group.
struct WorkingSet {
  std::vector<std::int32_t> members;
  Index index = 0;  // of the column
  Index panel = 0;  // the first column of its panel; see `sweeps/panels.h`

  Index size() const { return std::ssize(members); }
};

template <class T>
class Rest {
  static constexpr Index line = cache_line / sizeof(T);

 public:
  explicit Rest(View<T> Z) : Z_(Z), lacks_(round_up(Z.columns, line), 1) {}

  // Then the members are in order, and the columns of Z serve as they are.
  bool is_whole(const WorkingSet& set) const { return set.size() == Z_.columns; }

  // Takes in the members from `known` on. With none known, it starts afresh.
  template <class Width>
  [[gnu::always_inline]] void extend(Width width, const WorkingSet& set, Index known) {
    if (!known) places_.clear(), variables_.clear();
    if (!is_whole(set)) G_.gather(width, Z_, set.members, variables_, known > 0);
    ranges::fill(lacks_.column(0).first(round_up(set.size(), line)).subspan(known), 1);
  }

  // Sets image = G v, and returns the multiply-adds. `scratch` is as long as v.
  template <class Width>
  [[gnu::always_inline]] double multiply(Width width, const WorkingSet& set, std::span<T> v,
                                         std::span<T> image, std::span<T> scratch) {
    const Index gathered = gather_for(width, set, v, scratch);
    sweeps::take(width, v, places_, scratch);
    if (is_whole(set))
      sweeps::combine_columns<false>(width, Z_, variables_, scratch, image);
    else
      sweeps::multiply_padded(width, View<T>(G_), scratch, image);
    return 10.0 * set.size() * gathered + std::ssize(v) * std::ssize(places_);
  }

 private:
  // Gathers the columns that v is the first to need, and returns their number.
  template <class Width>
  [[gnu::always_inline]] Index gather_for(Width width, const WorkingSet& set, std::span<T> v,
                                          std::span<T> sizes) {
    const auto lacks = lacks_.column(0).first(v.size());
    for (Index i = 0; i < std::ssize(v) / line * line; ++i) sizes[i] = std::abs(v[i]);
    if (!(sweeps::dot_padded(width, sizes, lacks) > 0)) return 0;

    // Every row is written, and only a needed one is kept: a branch here could not be predicted.
    const Index known = std::ssize(places_);
    Index count = known;
    places_.resize(set.size() + 1);
    for (std::int32_t i = 0; i < set.size(); ++i) {
      places_[count] = i;
      count += sizes[i] * lacks[i] > 0;
    }
    places_.resize(count);
    for (const Index place : std::span(places_).subspan(known)) {
      lacks[place] = 0;
      variables_.push_back(set.members[place]);
    }
    sweeps::receive_rows(Z_, std::span(variables_).subspan(known), set.panel, set.index);
    if (!is_whole(set)) G_.gather(width, Z_, set.members, variables_, true);
    return count - known;
  }

  View<T> Z_;
  sweeps::Gram<T> G_;
  std::vector<std::int32_t> places_, variables_;  // of its columns: in the working set, and in Z
  Matrix<T> lacks_;                               // 1 for each member that has no column yet
};

}  // namespace jdspg::joint
