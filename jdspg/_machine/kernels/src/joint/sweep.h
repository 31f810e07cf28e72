// One sweep of a joint model: maximise the dual over each column of all groups in turn.
#pragma once

#include "problem.h"
#include "sweeps/sweep.h"

namespace jdspg::joint {

// Each Z is as `sweeps::sweep` asks, but for its diagonal. `variance` is that diagonal without the
// coupling's part, with a column for each group.
template <class T>
sweeps::Effort sweep(const Penalty& penalty, const Data<double>& data, View<double> variance,
                     std::span<const View<T>> Z, Columns& X, const sweeps::Plan& plan);

}  // namespace jdspg::joint
