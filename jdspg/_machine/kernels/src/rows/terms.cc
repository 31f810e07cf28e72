// Sparse rows applied to a matrix, and their adjoint.
#include "terms.h"

#include "kernels.h"

namespace jdspg::kernels {

void apply_terms(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Index length = call.inputs.at(4).size(), m = call.outputs.at(0).size();
    const auto gain = call.input<T>(4, length), X = call.input<T>(5, length);
    const auto result = call.output<T>(0, m);
    ranges::fill(result, T(0));
    Terms<T>(call, m, length).for_each([=](Index row, Index position, T value) {
      result[row] += value * (gain[position] * X[position]);
    });
  });
}

void adjoint_terms(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Index length = call.inputs.at(4).size(), m = call.inputs.at(5).size();
    const Index n = call.scalar<std::int32_t>(6);
    const auto gain = call.input<T>(4, length), y = call.input<T>(5, m);
    const auto result = call.output<T>(0, length);
    ranges::fill(result, T(0));
    Terms<T>(call, m, length).for_each([=](Index row, Index position, T value) {
      result[position] += (position < n ? T(1) : T(0.5)) * gain[position] * (value * y[row]);
    });
  });
}

}  // namespace jdspg::kernels
