// The two loops of limited-memory BFGS, on the entries of W whose metric is positive.
#include "kernels.h"
#include "passes.h"

namespace jdspg::kernels {
namespace {

// A vector in the space of (y, W).
template <class Y, class Short>
struct Point {
  std::span<Y> y;
  std::span<Short> W;
};

// The inputs that both loops share: the layout, the metric, the vector that is the gradient on the
// free entries and the step on the rest, and the ring of pairs.
template <class T, class Short>
struct History {
  using Vector = Point<const T, const Short>;

  const Call& call;
  Layout layout{call};
  Index m = call.inputs.at(4).axis(0), capacity = call.inputs.at(5).axis(1);
  Index newest = call.scalar<std::int32_t>(8), usable = call.scalar<std::int32_t>(9);
  std::span<const Short> metric = layout.input<Short>(call, 2);
  std::span<const Short> mixed = layout.input<Short>(call, 3);

  explicit History(const Call& given) : call(given) {
    require(0 <= newest && newest < capacity && 0 <= usable && usable <= capacity,
            "the history does not fit its ring");
  }

  Vector step(Index age) const { return from_ring(4, age); }
  Vector drop(Index age) const { return from_ring(6, age); }

  Vector from_ring(Index input, Index age) const {
    const Index slot = (newest + capacity - age) % capacity, length = layout.length;
    return {call.input<T>(input, capacity * m).subspan(slot * m, m),
            call.input<Short>(input + 1, capacity * length).subspan(slot * length, length)};
  }

  // a . b and a . c.
  Sums inner(Vector a, Vector b, Vector c) const {
    const auto in_y = [=](Index k) { return Sums{a.y[k] * b.y[k], a.y[k] * c.y[k]}; };
    return add_up(0, m, in_y) + add_up(layout, [=, metric = metric](Index k) {
             const double entry = a.W[k], free = metric[k] > 0 ? entry : 0;
             return Sums{free * b.W[k], free * c.W[k]};
           });
  }

  void add(Point<T, Short> sum, double factor, Vector term) const {
    for_each_entry(m, [=](Index k) { sum.y[k] += static_cast<T>(factor) * term.y[k]; });
    for_each_entry(layout.used, [=, metric = metric](Index k) {
      const Short change = static_cast<Short>(factor) * term.W[k];
      sum.W[k] += metric[k] > 0 ? change : 0;
    });
  }

  Point<T, Short> output() const { return {call.output<T>(0, m), layout.output<Short>(call, 1)}; }
};

template <class Function>
void with_history(const Call& call, Function function) {
  with_real_type(call.inputs.at(4), [&]<class T>(T) {
    with_real_type(call.inputs.at(2),
                   [&]<class Short>(Short) { function(History<T, Short>(call)); });
  });
}

}  // namespace

void backward(const Call& call) {
  with_history(call, [&]<class T, class Short>(const History<T, Short>& history) {
    const auto q = history.output();
    const auto weights = call.output<T>(2, 2 * history.capacity);
    ranges::fill(weights, 0);
    ranges::copy(call.input<T>(10, history.m), q.y.begin());
    for_each_entry(history.layout.used, [=, mixed = history.mixed](Index k) { q.W[k] = mixed[k]; });
    for (Index age = 0; age < history.usable; ++age) {
      const auto [curvature, along] =
          history.inner(history.step(age), history.drop(age), {q.y, q.W});
      if (!(curvature > 0)) continue;
      weights[2 * age] = static_cast<T>(1 / curvature);
      weights[2 * age + 1] = static_cast<T>(along / curvature);
      history.add(q, -along / curvature, history.drop(age));
    }
  });
}

void forward(const Call& call) {
  with_history(call, [&]<class T, class Short>(const History<T, Short>& history) {
    const auto q = history.output();
    const auto guess = history.layout.template input<Short>(call, 11);
    const auto weights = call.input<T>(12, 2 * history.capacity);
    const T alpha = call.scalar<T>(13);
    ranges::transform(call.input<T>(10, history.m), q.y.begin(), [=](T y) { return alpha * y; });
    for_each_entry(history.layout.used,
                   [=, metric = history.metric, mixed = history.mixed](Index k) {
                     const Short scaled = static_cast<Short>(alpha) * guess[k], step = mixed[k];
                     q.W[k] = metric[k] > 0 ? scaled : step;
                   });
    for (Index age = history.usable - 1; age >= 0; --age) {
      if (!(weights[2 * age] > 0)) continue;
      const double along = history.inner(history.drop(age), {q.y, q.W}, {q.y, q.W}).first;
      history.add(q, weights[2 * age + 1] - weights[2 * age] * along, history.step(age));
    }
  });
}

}  // namespace jdspg::kernels
