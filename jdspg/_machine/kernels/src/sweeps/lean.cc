// The sweeps of a large problem with a sparse answer, in as few n x n matrices as can be: C, which
// is not copied, and Z. The penalty is uniform, the numbers are float64, and mu is one.
//
// The certificate needs no third matrix. If X is definite, which Python finds out from its sparse
// factor, the norm of X Z - I bounds the gap; and below one, it shows that Z is definite too.
#include <numeric>

#include "component.h"
#include "components.h"
#include "entries.h"
#include "kernels.h"
#include "run.h"

namespace jdspg::sweeps {
namespace {

// `_models/sparse/dense.py` describes the buffers that follow the usual ones. `Input::first_X` and
// `Output::X` are unused, and `first_W` and `W` are float32.
enum : Index { component_input = Input::max_sweeps + 1, first_rows, first_columns, first_values };
constexpr Index entries_output = Output::history + 1;

class LeanComponent final : public Component {
  // The columns of Z that X multiplies at once.
  static constexpr Index width = 16;

  Measures measure(const Precision&) const override {
    const Index n = size();
    // Both triangles of the scaled X.
    std::vector<std::vector<std::pair<std::int32_t, double>>> rows(n);
    for (const auto [i, j, value] : X.edges) {
      const double scaled = value * box.root[i] * box.root[j];
      rows[i].emplace_back(j, scaled);
      rows[j].emplace_back(i, scaled);
    }
    std::vector<double> squares(divide_up(n, 16 * width));
    parallel_ranges(n, 16 * width, 2.0 * n * n, [&](Index first, Index count) {
      const Matrix<double> memory(width * n, 1);
      const View<double> Z{memory.data, width, n, width};
      for (Index left = first; left < first + count; left += width) {
        const Index taken = std::min(width, n - left);
        if (taken < width) ranges::fill(memory.column(0), 0);
        for (Index c = 0, j = left; c < taken; ++c, ++j) {
          with_slack([&](auto swept) {
            vectorized([&] {
              down_dual_column(box, swept, j, 0, [&](Index i, double C, double W) {
                Z(c, i) = (C + W) * (box.scale[i] * box.scale[j]);
              });
            });
          });
          for (const auto& [i, value] : rows[j])
            Z(c, i) = (box.C(i, j) + box.slope(i, j, value)) * (box.scale[i] * box.scale[j]);
          Z(c, j) = 1;
        }
        squares[first / (16 * width)] += vectorized([&]<int Bytes>(Width<Bytes>) {
          using R = Register<double, Bytes>;
          typename R::Type sum{}, product[width / R::lanes];
          for (Index i = 0; i < n; ++i) {
            const double own = X.diagonal[i] * box.root[i] * box.root[i];
            for (Index h = 0; h < width / R::lanes; ++h)
              product[h] = own * R::at(Z(h * R::lanes, i));
            for (const auto& [k, value] : rows[i])
              for (Index h = 0; h < width / R::lanes; ++h)
                product[h] += value * R::at(Z(h * R::lanes, k));
            if (const Index c = i - left; 0 <= c && c < taken)
              product[c / R::lanes][c % R::lanes] -= 1;
            for (const auto& part : product) sum += part * part;
          }
          return R::sum(sum);
        });
      }
    });
    Measures found;
    found.squared_residual = std::accumulate(squares.begin(), squares.end(), 0.0);
    const double r = std::sqrt(found.squared_residual);
    found.divergence = r < 1 ? -r - std::log1p(-r) : Measures::unknown;
    for (Index j = 0; j < n; ++j)
      found.sensitivity += X.diagonal[j] * box.root[j] * box.root[j] + 1;
    return found;
  }
};

class Lean {
 public:
  using Component = LeanComponent;

  explicit Lean(const Call& call)
      : call_(call),
        n_(call.inputs.at(Input::C).axis(0)),
        C_{const_cast<double*>(call.input<double>(Input::C, n_ * n_).data()), n_, n_, n_},
        diagonal_(call.input<double>(Input::diagonal, n_)),
        component_(call.input<std::int32_t>(component_input, n_)),
        found_(n_) {
    if (!call.outputs.at(Output::W).size()) return;
    W_ = square(call.output<float>(Output::W, n_ * n_), n_);
    // As it is between components.
    for (Index j = 0; j < n_; ++j) ranges::transform(C_.column(j), &W_(0, j), std::negate());
  }

  Index size() const { return n_; }
  Index groups() const { return 1; }
  bool is_warm() const { return call_.scalar<Flag>(Input::warm); }
  double iteration_work(double size) const { return sweeps::iteration_work(size); }
  bool has_variance() const { return true; }

  std::vector<Variables> screen() const {
    Components components(n_);
    Variables first(n_, -1);
    for (std::int32_t i = 0; i < n_; ++i) {
      std::int32_t& known = first.at(component_[i]);
      components.join(i, known = known < 0 ? i : known);
    }
    return components.groups();
  }

  bool is_alone(const Variables& variables) const { return variables.size() == 1; }
  Measures solve_alone(std::int32_t i, const Precision& precision) {
    return measure_alone(C_(i, i) + diagonal_[i], precision,
                         found_[i].emplace_back(Entry{i, i, 0}).value);
  }

  void load(Component& to, Variables variables) const {
    Box& box = to.box;
    box.variables = std::move(variables);
    box.C = box.size() == n_ ? C_ : box.C_entries = block_of(C_, box.variables);
    box.positive.everywhere = call_.scalar<double>(Input::positive);
    box.negative.everywhere = call_.scalar<double>(Input::negative);
    box.take_diagonal(diagonal_);
  }

  void start(Component& to, double mu) const {
    if (!is_warm()) return to.start_cold();
    const Variables& variables = to.box.variables;
    const Index count = call_.inputs.at(first_rows).size();
    const auto rows = call_.input<std::int32_t>(first_rows, count),
               columns = call_.input<std::int32_t>(first_columns, count);
    const auto values = call_.input<double>(first_values, count);
    Primal X{{}, std::vector<double>(variables.size())};
    for (Index k = 0; k < count; ++k) {
      const auto here = [&](std::int32_t i) { return component_[i] == component_[variables[0]]; };
      if (!here(rows[k]) || !here(columns[k])) continue;
      const auto place = [&](std::int32_t i) -> std::int32_t {
        return std::lower_bound(variables.begin(), variables.end(), i) - variables.begin();
      };
      const std::int32_t i = place(rows[k]), j = place(columns[k]);
      i == j ? void(X.diagonal[i] = values[k]) : X.edges.push_back({i, j, values[k]});
    }
    to.start_warm(square(call_.input<float>(Input::first_W, n_ * n_), n_), X, mu);
  }

  void store(const Component& from) {
    const Variables& variables = from.box.variables;
    std::vector<Entry>& found = found_[variables[0]];
    for (Index j = 0; j < from.size(); ++j)
      found.push_back({variables[j], variables[j], from.X.diagonal[j]});
    for (const auto [i, j, value] : from.X.edges)
      found.push_back({variables[i], variables[j], value});
    if (W_.rows) from.store_dual(W_);
  }

  void hand_over() const { store_entries(call_, entries_output, found_); }

 private:
  const Call& call_;
  Index n_;
  View<double> C_;
  std::span<const double> diagonal_;
  std::span<const std::int32_t> component_;
  View<float> W_;
  std::vector<std::vector<Entry>> found_;  // the lower triangle of X, by each component's first
};

}  // namespace
}  // namespace jdspg::sweeps

void jdspg::kernels::sweep_lean(const Call& call) {
  sweeps::Run<double, sweeps::Lean> run(call);
  run();
  run.model().hand_over();
}
