// Vectorised passes over long vectors, shared between threads. Sums are in double precision.
#pragma once

#include <numeric>
#include <vector>

#include "blocks.h"
#include "processor.h"
#include "threads.h"

namespace jdspg {

constexpr Index pass_length = 1 << 15;

// Runs visit(i) for each i in [0, size), in any order.
template <class Visit>
void for_each_entry(Index size, Visit visit) {
  parallel_ranges(size, pass_length, size, [&](Index first, Index count) {
    vectorized([=] {
#pragma omp simd
      for (Index i = first; i < first + count; ++i) visit(i);
    });
  });
}

// Runs task(item) on each item of a call, given an output that has only the batch's axes.
template <class Task>
void for_each_item(const Call& call, const Buffer& batch, Task task) {
  parallel_for(batch.size(), 100.0 * call.outputs.at(0).size(), [&](Index item) {
    task(batch.shape.empty() ? call : call.item(item, batch.shape));
  });
}

struct Sums {
  double first = 0, second = 0;

  Sums operator+(Sums other) const { return {first + other.first, second + other.second}; }
};

[[gnu::always_inline]] inline void accumulate(double& first, double& second, Sums terms) {
  first += terms.first;
  second += terms.second;
}

// Adds up the `Sums` that terms(i) returns, over [begin, end).
template <class Terms>
Sums add_up(Index begin, Index end, Terms terms) {
  const auto serial = [&](Index start, Index count) {
    return vectorized([=] {
      double first = 0, second = 0;
#pragma omp simd reduction(+ : first, second)
      for (Index i = start; i < start + count; ++i) accumulate(first, second, terms(i));
      return Sums{first, second};
    });
  };
  if (end - begin <= pass_length) return serial(begin, end - begin);
  std::vector<Sums> parts(divide_up(end - begin, pass_length));
  parallel_ranges(end - begin, pass_length, end - begin, [&](Index start, Index count) {
    parts[start / pass_length] = serial(begin + start, count);
  });
  return std::accumulate(parts.begin(), parts.end(), Sums{});
}

// The same over a symmetric matrix, in which each packed entry off the diagonal stands twice.
template <class Terms>
Sums add_up(const Layout& layout, Terms terms) {
  const Sums below = add_up(layout.n, layout.used, terms);
  return add_up(0, layout.n, terms) + below + below;
}

// Writes a scalar output of either floating-point type.
inline void store(const Call& call, Index k, double value) {
  with_real_type(call.outputs.at(k),
                 [&]<class T>(T) { call.output<T>(k, 1)[0] = static_cast<T>(value); });
}

}  // namespace jdspg
