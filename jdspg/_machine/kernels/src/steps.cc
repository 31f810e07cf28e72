// The loop's passes over whole matrices, each fused into one. `_problem/twins.py` names their
// twins.
#include <cmath>

#include "kernels.h"
#include "passes.h"
#include "vector.h"

namespace jdspg::kernels {
namespace {

// A dual point with its gradient X and its box: the inputs after the layout.
template <class T>
struct Iterate {
  std::span<const T> W, X, positive, negative;

  Iterate(const Call& call, const Layout& layout)
      : W(layout.input<T>(call, 2)),
        X(layout.input<T>(call, 3)),
        positive(layout.input<T>(call, 4)),
        negative(layout.input<T>(call, 5)) {}
};

// Adds up term(position, 1 / sqrt(X_ii X_jj)) over all n^2 entries.
template <class T, class Term>
double add_up_scaled(const Layout& layout, std::span<const T> X, Term term) {
  double total = 0;
  for (const Block& block : layout.blocks) {
    std::vector<T> d(block.size());
    std::vector<double> sums(block.size());
    ranges::transform(block.variables, d.begin(), [&](Index i) { return 1 / std::sqrt(X[i]); });
    block.for_each_column([&](Index j) {
      const Index offset = block.start(j) - j - 1, size = block.size();
      sums[j] = vectorized([=, d = std::span<const T>(d), variable = block.variables[j]] {
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (Index i = j + 1; i < size; ++i) sum += term(offset + i, d[i] * d[j]);
        return 2 * sum + term(variable, d[j] * d[j]);
      });
    });
    total = std::accumulate(sums.begin(), sums.end(), total);
  }
  return total;
}

}  // namespace

void stationarity(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Layout layout(call);
    const Iterate<T> at(call, layout);
    store(call, 0, add_up_scaled(layout, at.X, [=](Index k, T metric) {
            const T target = at.W[k] + at.X[k] * metric * metric;
            const T high = at.positive[k], low = -at.negative[k];
            const T below_high = target > high ? high : target;
            return double{at.X[k]} * ((below_high < low ? low : below_high) - at.W[k]);
          }));
  });
}

void moved(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    with_real_type(call.inputs.at(3), [&]<class Short>(Short) {
      const Layout layout(call);
      const auto W = layout.input<T>(call, 2), positive = layout.input<T>(call, 4),
                 negative = layout.input<T>(call, 5);
      const auto V = layout.input<Short>(call, 3);
      const T length = call.scalar<T>(6);
      for_each_entry(layout.used, [=, result = layout.output<T>(call, 0)](Index k) {
        result[k] = clip(W[k] + length * static_cast<T>(V[k]), -negative[k], positive[k]);
      });
    });
  });
}

void divide(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    with_real_type(call.outputs.at(0), [&]<class Short>(Short) {
      const Layout layout(call);
      const Iterate<T> at(call, layout);
      const T alpha = call.scalar<T>(6);
      const auto metrics = layout.output<Short>(call, 0), mixed = layout.output<Short>(call, 1);
      add_up_scaled(layout, at.X, [=](Index k, T metric) {
        const T X = at.X[k], step = alpha * X * metric * metric, target = at.W[k] + step;
        const T excess = target - at.positive[k], deficit = -at.negative[k] - target;
        const bool bound = (step >= 0 ? excess : deficit) >= 0;
        metrics[k] = static_cast<Short>(bound ? 0 : metric);
        mixed[k] = static_cast<Short>(bound ? step : X);
        return 0.0;
      });
    });
  });
}

void secant(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    with_real_type(call.outputs.at(0), [&]<class Short>(Short) {
      const Layout layout(call);
      const auto old_W = layout.input<T>(call, 2), old_X = layout.input<T>(call, 3);
      const auto new_W = layout.input<T>(call, 4), new_X = layout.input<T>(call, 5);
      const auto steps = layout.output<Short>(call, 0), drops = layout.output<Short>(call, 1);
      const auto [slope, bend] = add_up(layout, [=](Index k) {
        const double step = new_W[k] - old_W[k], drop = old_X[k] - new_X[k];
        steps[k] = static_cast<Short>(step);
        drops[k] = static_cast<Short>(drop);
        return Sums{step * old_X[k], step * drop};
      });
      store(call, 2, slope);
      store(call, 3, bend);
    });
  });
}

}  // namespace jdspg::kernels
