// Between full matrices and packed ones.
#include <cstring>

#include "blocks.h"
#include "components.h"
#include "kernels.h"

namespace jdspg::kernels {

void split(const Call& call) {
  const Index n = call.inputs.at(0).axis(0);
  const auto linked = square(call.input<Flag>(0, n * n), n);
  Components components(n);
  for (Index j = 0; j < n && components.count() > 1; ++j)
    for (Index i = 0; i < n; ++i)
      if (linked(i, j)) components.join(i, j);
  const auto order = call.output<std::int32_t>(0, n), sizes = call.output<std::int32_t>(1, n);
  ranges::fill(sizes, 0);
  auto next = order.begin();
  for (Index block = 0; const auto& group : components.groups()) {
    next = ranges::copy(group, next);
    sizes[block++] = static_cast<std::int32_t>(group.size());
  }
}

namespace {

// Runs visit(i, j, position) for the variables i and j at each packed position.
template <class Visit>
void for_each_packed(const Layout& layout, Visit visit) {
  for (const Block& block : layout.blocks) {
    for_each_pair(block.size(), [=](Index row, Index column) {
      const Index i = block.variables[row], j = block.variables[column];
      visit(i, j, i == j ? i : block.start(column) + row - column - 1);
    });
  }
}

// The input d, where an empty one stands for ones.
template <class T>
std::vector<T> scales(const Call& call, Index n) {
  std::vector<T> d(n, 1);
  if (call.inputs.at(3).size()) ranges::copy(call.input<T>(3, n), d.begin());
  return d;
}

}  // namespace

void pack(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Layout layout(call);
    const auto matrix = square(call.input<T>(2, layout.n * layout.n), layout.n);
    const auto d = scales<T>(call, layout.n);
    const auto packed = layout.output<T>(call, 0);
    for_each_packed(layout, [&](Index i, Index j, Index k) {
      packed[k] = (matrix(i, j) / 2 + matrix(j, i) / 2) * (d[i] * d[j]);
    });
  });
}

void outer(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Layout layout(call);
    const auto d = call.input<T>(2, layout.n);
    const auto packed = layout.output<T>(call, 0, 1);
    for (const Block& block : layout.blocks) {
      std::vector<T> own(block.size());
      ranges::transform(block.variables, own.begin(), [=](Index i) { return d[i]; });
      block.for_each_column([&](Index j) {
        packed[block.variables[j]] = own[j] * own[j];
        ranges::transform(std::span(own).subspan(j + 1), packed.begin() + block.start(j),
                          [factor = own[j]](T other) { return other * factor; });
      });
    }
  });
}

void unpack(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Layout layout(call);
    const auto packed = layout.input<T>(call, 2);
    const auto d = scales<T>(call, layout.n);
    const auto values = call.output<T>(0, layout.n * layout.n);
    const auto matrix = square(values, layout.n);
    if (layout.blocks.size() > 1 && call.inputs.size() > 4) {
      const auto C = square(call.input<T>(4, layout.n * layout.n), layout.n);
      for_each_pair(layout.n, [=](Index i, Index j) {
        matrix(i, j) = matrix(j, i) = -(C(i, j) / 2 + C(j, i) / 2);
      });
    } else if (layout.blocks.size() > 1) {
      ranges::fill(values, 0);
    }
    for_each_packed(layout, [&](Index i, Index j, Index k) {
      matrix(i, j) = matrix(j, i) = packed[k] * (d[i] * d[j]);
    });
  });
}

void zeros(const Call& call) {
  for (const Buffer& buffer : call.outputs) {
    const Index bytes = buffer.bytes();
    parallel_ranges(bytes, 1 << 19, bytes / 8.0, [&](Index first, Index count) {
      std::memset(static_cast<std::byte*>(buffer.data) + first, 0, count);
    });
  }
}

}  // namespace jdspg::kernels
