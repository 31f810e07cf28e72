// Entries of Z = inv(X) anywhere below the diagonal, each to within `error` sqrt(Z_ii Z_jj).
//
// With X = L L', a column of Z is inv(L)' y for y = inv(L) e_j. Most of it is negligible, and two
// bounds, each worth half of the error, tell which parts to leave out:
// - Z_ij = y_i . y_j, so dropping the tail of y_j costs at most sqrt(Z_ii) times its norm. That is
//   known, as |y_j|^2 = Z_jj.
// - Below a separator s, away from j, Z_ij = Z_is inv(Z_ss) Z_sj. So its square is at most Z_ii
//   times Z_js inv(Z_ss) Z_sj <= Z_js X_ss Z_sj <= sum over s of stiffness_s Z_sj^2, for any
//   stiffness whose diagonal matrix is at least X.
#include <array>
#include <cmath>
#include <numeric>
#include <utility>

#include "entries.h"
#include "kernels.h"
#include "lapack.h"
#include "pattern.h"
#include "threads.h"
#include "vector.h"

namespace jdspg::chordal {
namespace {

// The columns that are found together; and so many of those in one task.
constexpr Index width = 32, task_columns = 8 * width;

struct Inverse {
  explicit Inverse(const Call& call)
      : pattern(call),
        starts(pattern.panel_starts()),
        panels(call.input<double>(Pattern::inputs, starts.back())),
        variance(call.input<double>(Pattern::inputs + 1, pattern.n)),
        stiffness(call.input<double>(Pattern::inputs + 2, pattern.n)),
        asked_starts(call.input<Id>(Pattern::inputs + 3, pattern.n + 1)),
        asked_rows(call.input<Id>(Pattern::inputs + 4, asked_starts.back())),
        allowed(std::pow(call.scalar<double>(Pattern::inputs + 5) / 2, 2)),
        floor(call.scalar<double>(Pattern::inputs + 6)),
        root(pattern.n),
        youngest(pattern.count + 1, -1),
        older(pattern.count) {
    ranges::transform(variance, root.begin(), [](double value) { return std::sqrt(value); });
    for (Id k = 0; k < pattern.count; ++k) older[k] = std::exchange(youngest[pattern.parent(k)], k);
  }

  View<double> panel(Index k) const { return pattern.panel(k, panels[starts[k]]); }

  const Pattern pattern;
  const std::vector<Index> starts;
  const std::span<const double> panels, variance, stiffness;
  const std::span<const Id> asked_starts, asked_rows;
  const double allowed, floor;
  std::vector<double> root;
  std::vector<Id> youngest, older;  // each supernode's last child, and the sibling before it
};

// Some consecutive columns of Z, each over the root of its diagonal entry. Only the rows that are
// touched are held.
class Columns {
 public:
  explicit Columns(const Inverse& Z)
      : Z_(Z), pattern_(Z.pattern), slot_(pattern_.n, -1), work_(width, 2 * pattern_.widest) {}

  void find(Index first, Index count, std::span<double> answers, Index answered,
            std::vector<Entry>& large) {
    for (Index c = 0; c < count; ++c) row(first + c)[c] = 1 / Z_.root[first + c];
    backward(forward(first, count), first);
    for (Index c = 0; c < count; ++c) {
      const Index j = first + c;
      for (Index q = Z_.asked_starts[j]; q < Z_.asked_starts[j + 1]; ++q) {
        const Id i = Z_.asked_rows[q];
        answers[q - answered] = slot_.at(i) < 0 ? 0 : row(i)[c] * Z_.root[j];
      }
    }
    const double most = *std::max_element(&Z_.root[first], &Z_.root[first] + count);
    for (Id i : touched_) {
      if (std::sqrt(peak_[slot_[i]]) * most > Z_.floor)
        for (Index c = 0; c < std::min(count, i - first); ++c)
          if (const double value = row(i)[c] * Z_.root[first + c]; std::abs(value) > Z_.floor)
            large.push_back({i, Id(first + c), value});
      slot_[i] = -1;
    }
    touched_.clear();
    values_.clear();
    peak_.clear();
  }

 private:
  std::span<double> row(Id i) {
    if (slot_[i] < 0) {
      slot_[i] = std::ssize(touched_);
      touched_.push_back(i);
      values_.resize(values_.size() + width);
      peak_.push_back(0);
    }
    return {&values_[slot_[i] * width], width};
  }

  View<double> gathered(std::span<const Id> rows) {
    for (Index a = 0; a < std::ssize(rows); ++a) ranges::copy(row(rows[a]), &work_(0, a));
    return work_.some_columns(0, std::ssize(rows));
  }

  // Returns the supernodes that it reached: those of the columns, and some ancestors of the last.
  std::vector<Id> forward(Index first, Index count) {
    std::vector<Id> reached;
    std::array<double, width> tail{};
    std::fill_n(tail.begin(), count, 1);
    const Index last = pattern_.owner[first + count - 1];
    for (Index k = pattern_.owner[first]; k < pattern_.count;
         k = k < last ? k + 1 : pattern_.parent(k)) {
      if (k > last && *std::max_element(tail.begin(), tail.end()) + rounding <= Z_.allowed) {
        for (Id i : touched_)
          if (i >= pattern_.first[k]) ranges::fill(row(i), 0);
        break;
      }
      reached.push_back(k);
      const auto members = pattern_.clique(k);
      const View<double> own = gathered(members.first(pattern_.own(k))),
                         image = work_.some_columns(pattern_.widest, pattern_.size(k));
      lapack::gemm(1, own, 'N', Z_.panel(k), 'T', 0, image);
      for (Index a = 0; a < image.columns; ++a) {
        if (a < own.columns) {
          for (Index c = 0; c < width; ++c) tail[c] -= own(c, a) * image(c, a);
          ranges::copy(image.column(a), row(members[a]).begin());
        } else {
          const auto to = row(members[a]);
          for (Index c = 0; c < width; ++c) to[c] += image(c, a);
        }
      }
    }
    return reached;
  }

  // Rows above the `first` column are not needed.
  void backward(std::vector<Id> reached, Index first) {
    const auto is_reached = [&](Index k) {
      return std::binary_search(reached.begin(), reached.end(), k);
    };
    std::vector<Id> pending;
    for (Id k : reached)
      if (!is_reached(pattern_.parent(k))) pending.push_back(k);
    while (!pending.empty()) {
      const Index k = pending.back();
      pending.pop_back();
      const View<double> own = work_.some_columns(pattern_.widest, pattern_.own(k));
      const View<double> separator = gathered(pattern_.separator(k));
      lapack::gemm(1, separator, 'N', Z_.panel(k).some_rows(own.columns, separator.columns), 'N', 0,
                   own);
      for (Index a = 0; a < own.columns; ++a) {
        const auto to = row(pattern_.first[k] + a);
        // Apart, so that the sums are vectorised. Clang will not reorder a maximum.
        for (Index c = 0; c < width; ++c) to[c] += own(c, a);
        double& peak = peak_[slot_[pattern_.first[k] + a]];
        peak = std::accumulate(to.begin(), to.end(), 0.0, [](double most, double value) {
          return std::max(most, value * value);
        });
      }
      for (Id child = Z_.youngest[k]; child >= pattern_.owner[first]; child = Z_.older[child]) {
        double bound = 0;
        for (Id s : pattern_.separator(child)) bound += Z_.stiffness[s] * peak_[slot_[s]];
        if (bound > Z_.allowed || is_reached(child)) pending.push_back(child);
      }
    }
  }

  // A tail is the difference of two numbers near one.
  static constexpr double rounding = 1e-13;

  const Inverse& Z_;
  const Pattern& pattern_;
  std::vector<Id> slot_, touched_;
  std::vector<double> values_, peak_;  // for each slot: its row, and the largest square there
  Matrix<double> work_;
};

}  // namespace
}  // namespace jdspg::chordal

void jdspg::kernels::inverse_entries(const Call& call) {
  using namespace chordal;
  const Inverse Z(call);
  const Index left = call.scalar<Id>(Pattern::inputs + 7),
              right = call.scalar<Id>(Pattern::inputs + 8);
  require(0 <= left && left < right && right <= Z.pattern.n, "the columns are outside the matrix");
  const Index answered = Z.asked_starts[left];
  const auto answers = call.output<double>(4, Z.asked_starts[right] - answered);
  std::vector<std::vector<Entry>> large(divide_up(right - left, task_columns));
  parallel_ranges(right - left, task_columns, worth_sharing, [&](Index first, Index count) {
    Columns columns(Z);
    vectorized([&] {
      for (Index j = first; j < first + count; j += width)
        columns.find(left + j, std::min(width, first + count - j), answers, answered,
                     large[first / task_columns]);
    });
  });
  store_entries(call, 0, large);
}
