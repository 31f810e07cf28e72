// Sharing work between threads so that a busy machine slows it only in proportion.
//
// A threaded BLAS gives each thread a fixed share and spins at every barrier, so one thread that
// loses its core stalls the others thousands of times. Here the BLAS runs on one thread, and the
// work is cut into tasks that go to whichever thread is running. The cuts depend only on the sizes
// of the matrices, so results do not depend on the number of threads.
#pragma once

#include <algorithm>
#include <functional>

#include "blas.h"
#include "matrix.h"

namespace jdspg {

// Sets the most threads that the control groups and the environment allow.
void cap_threads(int most);

// How many threads a kernel that starts here may use: no more than that cap, than the cores of this
// thread and of the process, or than the user allows SciPy's BLAS.
int thread_count();

// While one lives, this thread is at work in a kernel, and may share that work.
class AtWork {
 public:
  AtWork();
  ~AtWork();
  AtWork(const AtWork&) = delete;

  int threads() const;

 private:
  // Read before `serial_` hides it.
  const std::optional<int> blas_limit_ = blas::limit();
  const AtWork* const outer_;
  const blas::Serial serial_;
  const Subnormals flushed_{true};
};

// Runs task(0), ..., task(count - 1), started in that order. Calls may nest. After a task throws,
// no more start, and the exception reaches the caller.
void share(Index count, const std::function<void(Index)>& task);

// Below this many operations, waking a thread costs more than it saves.
constexpr double worth_sharing = 1e5;

// As `share`, unless the tasks together take few `operations`.
template <class Task>
void parallel_for(Index count, double operations, Task task) {
  if (count > 1 && operations >= worth_sharing) return share(count, std::ref(task));
  for (Index k = 0; k < count; ++k) task(k);
}

// Runs task(first, length) on consecutive ranges that cover [0, size).
template <class Task>
void parallel_ranges(Index size, Index length, double operations, Task task) {
  parallel_for(divide_up(size, length), operations,
               [&](Index k) { task(k * length, std::min(length, size - k * length)); });
}

// Runs visit(i, j) for all 0 <= j <= i < n, tile by tile, so that both (i, j) and (j, i) of a
// matrix stay in cache.
template <class Visit>
void for_each_pair(Index n, Visit visit) {
  constexpr Index width = 32, height = 64;
  parallel_ranges(n, width, 2.0 * n * n, [=](Index first, Index count) {
    for (Index top = first; top < n; top += height) {
      const Index bottom = std::min(top + height, n);
      for (Index j = first; j < first + count; ++j)
        for (Index i = std::max(top, j); i < bottom; ++i) visit(i, j);
    }
  });
}

}  // namespace jdspg
