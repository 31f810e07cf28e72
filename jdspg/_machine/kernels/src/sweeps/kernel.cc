// The sweeps of a single group.
#include "component.h"
#include "kernels.h"
#include "run.h"

namespace jdspg::sweeps {
namespace {

// The variables by maximum cardinality search on the fixed entries. If those form a chordal graph,
// each variable's earlier neighbours are then a clique.
std::vector<std::int32_t> most_linked_first(const Box& box) {
  std::vector<std::int32_t> order, links(box.size(), 0);
  while (order.size() < links.size()) {
    const Index j = std::max_element(links.begin(), links.end()) - links.begin();
    order.push_back(box.variables[j]);
    for (Index i = 0; i < box.size(); ++i) links[i] += links[i] >= 0 && box.is_fixed(i, j);
    links[j] = -1;
  }
  return order;
}

template <class T>
Primal sparse_block(View<const T> X, const Variables& variables) {
  Primal block;
  for (std::int32_t j = 0; j < std::ssize(variables); ++j) {
    const auto column = X.column(variables[j]);
    block.diagonal.push_back(column[variables[j]]);
    for (std::int32_t i = j + 1; i < std::ssize(variables); ++i)
      if (const T value = column[variables[i]]; value != 0) block.edges.push_back({i, j, value});
  }
  return block;
}

template <class T>
class Single {
 public:
  using Component = sweeps::Component;

  explicit Single(const Call& call) : io_(call) {}

  Index size() const { return io_.n; }
  Index groups() const { return 1; }
  bool is_warm() const { return io_.warm; }
  double iteration_work(double size) const { return sweeps::iteration_work(size); }

  bool has_variance() const {
    for (Index i = 0; i < io_.n; ++i)
      if (!(io_.variance(i) + io_.diagonal[i] > 0)) return false;
    return true;
  }

  std::vector<Variables> screen() const { return sweeps::screen(io_); }

  // Whether a component has a closed form.
  bool is_alone(const Variables& variables) const { return variables.size() == 1; }
  Measures solve_alone(Index i, const Precision& precision) const {
    return io_.solve_alone(i, io_.diagonal[i], precision);
  }

  void load(Component& to, Variables variables) const {
    Box& box = to.box = sweeps::load(io_, std::move(variables));
    if (!box.is_refit()) return;
    if (auto order = most_linked_first(box); order != box.variables)
      box = sweeps::load(io_, std::move(order));
  }

  void start(Component& to, double mu) const {
    if (!io_.warm) return to.start_cold();
    to.start_warm(io_.first_W, sparse_block(io_.first_X, to.box.variables), mu);
  }

  void store(const Component& from) const {
    const Variables& variables = from.box.variables;
    from.store_dual(io_.W);
    for (Index j = 0; j < from.size(); ++j)
      io_.X(variables[j], variables[j]) = static_cast<T>(from.X.diagonal[j]);
    for (const auto [row, column, value] : from.X.edges) {
      const Index i = variables[row], j = variables[column];
      io_.X(i, j) = io_.X(j, i) = static_cast<T>(value);
    }
  }

 private:
  Buffers<T> io_;
};

}  // namespace
}  // namespace jdspg::sweeps

void jdspg::kernels::sweep(const Call& call) { sweeps::run_items<sweeps::Single>(call); }

void jdspg::kernels::sweep_runs(const Call& call) {
  using sweeps::Input, sweeps::Output;
  const Buffer& counts = call.outputs.at(Output::sweeps);
  const auto follows = call.input<Flag>(std::ssize(call.inputs) - 1, counts.size());
  std::vector<Index> starts;
  for (Index k = 0; k < counts.size(); ++k)
    if (k == 0 || !follows[k]) starts.push_back(k);
  starts.push_back(counts.size());
  parallel_for(std::ssize(starts) - 1, 1e3 * call.outputs.at(Output::X).size(), [&](Index run) {
    std::vector<Buffer> before;
    for (Index k = starts[run]; k < starts[run + 1]; ++k) {
      Call item = call.item(k, counts.shape);
      if (!before.empty()) {
        item.inputs.at(Input::first_W) = before[Output::W];
        item.inputs.at(Input::first_X) = before[Output::X];
        item.inputs.at(Input::warm) = before[Output::usable];
      }
      sweeps::run_item<sweeps::Single>(item);
      before = std::move(item.outputs);
    }
  });
}
