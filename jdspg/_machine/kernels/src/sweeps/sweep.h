// One sweep: maximise logdet Z over each column in turn, with its row.
#pragma once

#include "box.h"

namespace jdspg::sweeps {

struct Effort {
  enum class End { complete, indefinite, too_much_work } end = End::complete;
  double change = 0;      // the root mean square of the entries' moves
  double movement = 0;    // their squares times X_ii X_jj: about twice the gain in logdet Z
  double work = 0;        // multiply-adds, or their equivalent in time
  bool searched = false;  // whether Z had yet to reach the box
};

struct Plan {
  double tolerance;   // of each column's entries, in the scaled units
  double relaxation;  // each column moves this multiple of the way to its maximum
  double max_work;
  bool look_at_bounds;  // whether entries of Z that are on their bounds join the working sets

  // Judges a sweep by its pace so far, with some grace as columns differ.
  Effort::End judge(double work, Index columns, Index n) const {
    return work * n <= max_work * (columns + std::max<Index>(16, n / 8))
               ? Effort::End::complete
               : Effort::End::too_much_work;
  }
};

// Z has both triangles, a unit diagonal, and zeros to the end of each column's last cache line.
template <class T>
Effort sweep(const Box& box, View<T> Z, Columns& X, const Plan& plan);

}  // namespace jdspg::sweeps
