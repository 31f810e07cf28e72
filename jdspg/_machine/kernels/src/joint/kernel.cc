// The sweeps of a joint model.
#include <numeric>

#include "component.h"
#include "kernels.h"
#include "projector.h"
#include "sweeps/run.h"

namespace jdspg::joint {
namespace {

using sweeps::Input;
using sweeps::Variables;

// The loop has no fused kernels for a joint model, so its iterations cost this many times more.
constexpr double loop_handicap = 10;

// As `Single` in `sweeps/kernel.cc`.
template <class T>
class Groups {
 public:
  using Component = joint::Component;

  explicit Groups(const Call& call) {
    const Index K = call.inputs.at(Input::C).axis(2);
    const std::int32_t coupling = call.scalar<std::int32_t>(Input::coupling);
    require(K > 0 && 0 <= coupling && coupling <= 2, "there is no such joint model");
    for (Index k = 0; k < K; ++k) io_.emplace_back(call, k, K);
    const auto weights = call.input<T>(Input::weights, K);
    penalty_ = {Coupling{coupling},
                call.scalar<Flag>(Input::couples_diagonal) != 0,
                call.scalar<T>(Input::strength),
                std::accumulate(weights.begin(), weights.end(), 0.0) / K,
                {}};
    for (double weight : weights) penalty_.weights.push_back(weight / penalty_.mass);
  }

  Index size() const { return io_[0].n; }
  Index groups() const { return penalty_.groups(); }
  bool is_warm() const { return io_[0].warm; }
  double iteration_work(double size) const {
    return loop_handicap * groups() * sweeps::iteration_work(size);
  }

  bool has_variance() const {
    for (Index k = 0; k < groups(); ++k)
      for (Index i = 0; i < size(); ++i)
        if (!(io_[k].variance(i) + diagonal(i, k) > 0)) return false;
    return true;
  }

  std::vector<Variables> screen() const {
    const Index n = size();
    Data<const T> negated{{}, io_[0].positive, io_[0].negative, std::vector<double>(n, 1)};
    for (const auto& io : io_) negated.C.push_back({io.W.data, n, n, n});
    parallel_for(groups(), 2.0 * groups() * n * n, [&](Index k) {
      io_[k].negate();
      std::fill_n(io_[k].X.data, n * n, T(0));
    });
    Components components(n);
    Projector<double> projector(penalty_, n);
    vectorized([&](auto width) {
      for (Index j = 0; j < n && components.count() > 1; ++j) {
        projector.load(negated, j, true);
        for (Index k = 0; k < groups(); ++k) {
          projector.each([U = projector.U.column(k), W = projector.C.column(k),
                          w = penalty_.weights[k]](Index i) { U[i] = w * W[i]; });
        }
        projector.find_outside(width, {}, false);
        for (Index k = 0; k < groups(); ++k)
          for (Index r = 0; r < std::ssize(projector.rows); ++r)
            if (projector.beyond(r, k) != 0) components.join(projector.rows[r], j);
      }
    });
    return components.groups();
  }

  bool is_alone(const Variables& variables) const {
    return variables.size() == 1 && !penalty_.couples_diagonal;
  }

  sweeps::Measures solve_alone(Index i, const sweeps::Precision& precision) const {
    sweeps::Measures total;
    for (Index k = 0; k < groups(); ++k)
      total += io_[k].solve_alone(i, diagonal(i, k), precision).times(penalty_.weights[k]);
    return total;
  }

  void load(Component& to, Variables variables) const {
    const Index n = std::ssize(variables);
    to.penalty = &penalty_;
    to.storage = blocks(variables, [&](auto& io) { return io.block(variables); });
    to.data.C.assign(to.storage.begin(), to.storage.end());
    const auto cost = [&](View<const T> given, double& uniform) -> View<double> {
      uniform = *given.data;
      if (!given.rows) return {&uniform};
      return to.storage.emplace_back(sweeps::block_of(given, variables));
    };
    to.data.positive = cost(io_[0].positive, to.uniform_costs[0]);
    const bool same = io_[0].negative.data == io_[0].positive.data;
    to.data.negative = same ? to.data.positive : cost(io_[0].negative, to.uniform_costs[1]);
    to.variance = Matrix<double>(n, groups());
    for (Index j = 0; j < n; ++j) {
      double mean = 0;
      for (Index k = 0; k < groups(); ++k)
        mean += (to.variance(j, k) = to.data.C[k](j, j) + diagonal(variables[j], k)) / groups();
      for (Index k = 0; k < groups(); ++k) to.variance(j, k) /= mean;
      to.data.scale.push_back(1 / std::sqrt(mean));
    }
    to.variables = std::move(variables);
  }

  void start(Component& to, double mu) const {
    if (!is_warm()) return to.start_cold();
    const Variables& own = to.variables;
    to.start_warm(blocks(own, [&](auto& io) { return sweeps::block_of(io.first_W, own); }),
                  blocks(own, [&](auto& io) { return sweeps::block_of(io.first_X, own); }), mu);
  }

  void store(const Component& from) const {
    const std::span<const std::int32_t> variables = from.variables;
    parallel_for(groups(), 2.0 * groups() * from.size() * from.size(), [&](Index k) {
      const auto& [slack, X] = from.answers[k];
      const sweeps::Buffers<T>& io = io_[k];
      for_each_pair(from.size(), [variables, W = io.W, Z = View<double>(slack.C),
                                  C = from.data.C[k]](Index i, Index j) {
        W(variables[i], variables[j]) = W(variables[j], variables[i]) = T(Z(i, j) - C(i, j));
      });
      for (Index j = 0; j < from.size(); ++j) {
        const Index own = variables[j];
        io.X(own, own) = T(X.diagonal[j]);
        if (!penalty_.couples_diagonal) io.W(own, own) = T(diagonal(own, k));
      }
      for (const auto [i, j, value] : X.edges)
        io.X(variables[i], variables[j]) = io.X(variables[j], variables[i]) = T(value);
    });
  }

 private:
  // Of W, without the coupling's part.
  double diagonal(Index i, Index k) const {
    return io_[0].diagonal[i] / (penalty_.mass * penalty_.weights[k]);
  }

  template <class Block>
  std::vector<Matrix<double>> blocks(const Variables& variables, Block block) const {
    std::vector<Matrix<double>> found(groups());
    parallel_for(groups(), 2.0 * groups() * variables.size() * variables.size(),
                 [&](Index k) { found[k] = block(io_[k]); });
    return found;
  }

  std::vector<sweeps::Buffers<T>> io_;
  Penalty penalty_;
};

}  // namespace
}  // namespace jdspg::joint

void jdspg::kernels::sweep_joint(const Call& call) { sweeps::run_items<joint::Groups>(call); }
