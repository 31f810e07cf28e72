// The order of a sweep, for one group or several.
#pragma once

#include <cmath>

#include "registers.h"
#include "sweep.h"

namespace jdspg::sweeps {

// Runs `sweeper.update` on each column of the matrices Z, which tells how it ended and adds to
// `effort`. After each panel, whose first column is kept in `panel`, the rows are written.
template <class T, class Sweeper>
Effort sweep_by_panels(Sweeper& sweeper, std::span<const View<T>> Z, Index& panel, Effort& effort) {
  const Index n = Z[0].columns;
  for (panel = 0; panel < n; panel += panel_width) {
    const Index first = panel, end = std::min(first + panel_width, n);
    effort.end = vectorized([&](auto width) {
      Effort::End outcome = Effort::End::complete;
      Index j = first;
      for (; j < end && outcome == Effort::End::complete; ++j) outcome = sweeper.update(width, j);
      for (const View<T>& each : Z)
        copy_columns_to_rows(width, each.some_rows(0, n), first, j - first);
      return outcome;
    });
    if (effort.end != Effort::End::complete) return effort;
  }
  effort.change = std::sqrt(effort.change / Z.size()) / n;
  if (!std::isfinite(effort.movement)) effort.end = Effort::End::indefinite;
  return effort;
}

}  // namespace jdspg::sweeps
