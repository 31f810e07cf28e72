// Keeping the BLAS to the thread that calls it, where possible without touching the rest of the
// process. `_machine/kernels/blas.py` finds the controls.
#pragma once

#include <optional>

#include "processor.h"

namespace jdspg::blas {

enum class Control {
  none,        // unknown: its threads are left alone
  needless,    // the routines never start any
  per_thread,  // `set` affects only the calling thread
  shared,      // `set` affects the whole process
};

struct Controls {
  Control kind = Control::none;
  // The number of threads that the user allows SciPy's BLAS.
  int (*limit)() = nullptr;
  // A setting of 1 is one thread. Either `get` reads it, or else `swap` stands in for both.
  int (*get)() = nullptr;
  void (*set)(int) = nullptr;
  int (*swap)(int) = nullptr;
};

void connect(Controls controls);

// What the user allows, if the BLAS tells. Ask outside a `Serial`.
std::optional<int> limit();

// While one lives, the calls of this thread start no others.
class Serial {
 public:
  // Our own threads have no use for a shared control: they only work for one that holds it.
  explicit Serial(bool helper = false);
  ~Serial();
  Serial(const Serial&) = delete;

 private:
  Control kind_;
  int saved_ = 0;
};

// Lives for one call of a routine. The process waits for those at its exit, as OpenBLAS then frees
// the memory that they work in; from then on this throws.
class Visit {
 public:
  Visit();
  ~Visit();
  Visit(const Visit&) = delete;

 private:
  // A BLAS that is not controlled may start threads, which would inherit our floating-point mode.
  std::optional<Subnormals> usual_;
};

}  // namespace jdspg::blas
