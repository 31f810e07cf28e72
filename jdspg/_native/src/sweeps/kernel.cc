// Sweeps over all components of a problem, until the gap is certified or the loop would be faster.
#include <cmath>

#include "kernels.h"
#include "transfer.h"

namespace jdspg::sweeps {
namespace {

// The values are those of `RUNNING` and `Status` in Python.
enum class Ending : std::int32_t { gave_way = -1, certified, out_of_sweeps };

// One iteration of the loop, in the units of `Effort::work`, for a component of this size.
double iteration_work(double size) { return size * size * (0.25 * size + 250); }
// A sweep gains about as much as this many iterations. Once the first is done, stopping wastes it.
constexpr double iterations_per_sweep = 4, iterations_per_later_sweep = 8;
// A solve on which sweeps are slow takes the loop about this many.
constexpr double slow_iterations = 150;
// After this many certificates in a row that are no better, rounding has the upper hand.
constexpr int max_fruitless = 6;
// A rate is not judged before this many sweeps.
constexpr int settling_sweeps = 8;
// A gap must survive recomputation in float64, to this much per variable.
constexpr double reproducible_gap = 1e-8;

template <class T>
class Run {
 public:
  explicit Run(const Call& call)
      : call_(call),
        io_(call),
        precision_{call.scalar<T>(6), call.scalar<T>(7), std::is_same_v<T, float>},
        aim_(call.scalar<T>(8) * io_.n),
        negligible_work_(call.scalar<T>(9)),
        max_iter_(call.scalar<std::int32_t>(10)),
        max_sweeps_(call.scalar<std::int32_t>(11)),
        history_(call.output<T>(7, call.outputs.at(7).size())) {
    require(history_.empty() || std::ssize(history_) >= 3 * max_sweeps_, "the history is short");
    std::ranges::fill(history_, T(0));
  }

  void operator()() {
    Ending ending = Ending::gave_way;
    if (start()) ending = iterate();
    const bool progressed = usable_ && (sweeps_ > 0 || ending != Ending::gave_way);
    if (progressed || restore_warm_start()) {
      for_each_component([&](Component& component) {
        if (ending == Ending::gave_way) component.assemble(precision_);
        store(component, io_);
      });
    } else {
      for_each_entry(io_.n * io_.n, [W = io_.W, X = io_.X](Index k) {
        W.data[k] = std::numeric_limits<T>::quiet_NaN();
        X.data[k] = 0;
      });
    }
    const T objective = static_cast<T>(precision_.mu * proof_.objective),
            gap = static_cast<T>(precision_.mu * proof_.gap);
    for (Index k = 2; T value : {objective, objective - gap, gap})
      call_.output<T>(k++, 1)[0] = value;
    call_.output<std::int32_t>(5, 1)[0] = sweeps_;
    call_.output<std::int32_t>(6, 1)[0] = static_cast<std::int32_t>(ending);
  }

 private:
  template <class Visit>
  void for_each_component(Visit visit) {
    parallel_for(std::ssize(components_), entries_ * 20, [&](Index k) { visit(components_[k]); });
  }

  bool start() {
    usable_ = max_iter_ >= 0 && precision_.mu > 0;
    for (Index i = 0; i < io_.n; ++i) usable_ &= io_.variance(i) > 0;
    if (!usable_) return false;
    auto groups = screen(io_);
    for (; !groups.empty() && groups.back().size() == 1; groups.pop_back()) {
      const Index i = groups.back()[0];
      double X;
      alone_ += certify_alone(io_.variance(i), precision_, X);
      io_.X(i, i) = static_cast<T>(X);
      io_.W(i, i) = io_.diagonal[i];
    }
    for (const auto& group : groups) {
      const double size = std::ssize(group);
      swept_variables_ += size;
      entries_ += size * size;
      iteration_work_ += iteration_work(size);
    }
    components_.resize(groups.size());
    parallel_for(std::ssize(groups), entries_ * 4, [&](Index k) {
      load(io_, std::move(groups[k]), components_[k].box);
      start_from(io_, precision_.mu, components_[k]);
    });
    return true;
  }

  Ending iterate() {
    for (;;) {
      const bool last = sweeps_ >= max_iter_ || components_.empty(), slow = is_too_slow();
      if (last || slow || expected_gap() <= aim_) {
        proof_ = certify();
        const double target = precision_.tol * io_.n;
        if (proves(last || slow ? target : aim_)) return Ending::certified;
        if (sweeps_ >= max_iter_ && std::isfinite(proof_.gap)) return Ending::out_of_sweeps;
        if (last || slow) return Ending::gave_way;
        fruitless_ = proof_.bound < 0.8 * best_bound_ ? 0 : fruitless_ + 1;
        best_bound_ = std::min(best_bound_, proof_.bound);
        for (Component& component : components_)
          component.learn_from(component.certificate(precision_));
      }
      if (!sweep()) return Ending::gave_way;
      report();
    }
  }

  // One sweep of each component that still holds much of the gap.
  bool sweep() {
    const double max_work =
        std::max((sweeps_ ? iterations_per_later_sweep : iterations_per_sweep) * iteration_work_,
                 negligible_work_);
    for_each_component([&](Component& component) {
      const double share = aim_ * component.box.size() / swept_variables_;
      if (!(component.expected_gap() < share / 4)) component.advance(share, max_work);
    });
    for (const Component& component : components_) {
      usable_ &= component.effort().end != Effort::End::indefinite;
      if (component.effort().end != Effort::End::complete) return false;
    }
    ++sweeps_;
    return true;
  }

  double expected_gap() const {
    double sum = alone_.bound;
    for (const Component& component : components_) sum += component.expected_gap();
    return sum;
  }

  // Whether, at their present rates, the components need too many more sweeps or too much work.
  bool is_too_slow() const {
    if (sweeps_ >= max_sweeps_ || fruitless_ >= max_fruitless) return true;
    if (sweeps_ < settling_sweeps) return false;
    double work = 0;
    for (const Component& component : components_) {
      const double excess = component.expected_gap() / aim_;
      if (excess <= 1) continue;
      // Rounding ends all progress at about this movement.
      if (!(component.effort().movement > 1e-28 * component.box.size())) return true;
      const double needed = std::log(excess) / -std::log(std::min(component.rate(), 0.999));
      if (sweeps_ >= max_sweeps_ / 4 && sweeps_ + needed > 2 * max_sweeps_) return true;
      work += std::min<double>(needed, max_sweeps_) * component.effort().work;
    }
    return work > std::max(slow_iterations * iteration_work_, 10 * negligible_work_);
  }

  Certificate certify() {
    for_each_component([&](Component& component) { component.certificate(precision_); });
    Certificate total = alone_;
    for (Component& component : components_) total += component.certificate(precision_);
    return total;
  }

  bool proves(double target) const {
    const double rounding = std::numeric_limits<double>::epsilon() * proof_.sensitivity;
    return proof_.bound <= target && rounding <= std::max(reproducible_gap * io_.n, target);
  }

  void report() {
    if (!history_.empty()) {
      const Certificate proof = certify();
      const auto row = history_.subspan(3 * (sweeps_ - 1), 3);
      for (Index k = 0; double value : {proof.objective, proof.dual_objective, proof.gap})
        row[k++] = static_cast<T>(precision_.mu * value);
    }
    if (call_.check_in) call_.check_in(sweeps_);
  }

  // With nothing better to offer, hand on the user's own start, fitted to this box. False if there
  // is none; NaN in W then asks the loop for a cold one.
  bool restore_warm_start() {
    if (components_.empty() || !io_.first_W.rows) return false;
    for_each_component([&](Component& component) {
      component.be_careful();
      start_from(io_, precision_.mu, component);
    });
    return std::ranges::all_of(components_, &Component::is_warm);
  }

  const Call& call_;
  Buffers<T> io_;
  Precision precision_;
  double aim_;              // the gap over mu at which to stop; a larger one may still meet `tol`
  double negligible_work_;  // a sweep that takes no more is never thought too dear
  int max_iter_, max_sweeps_, sweeps_ = 0, fruitless_ = 0;
  double best_bound_ = Certificate::unknown;
  std::span<T> history_;
  std::vector<Component> components_;
  Certificate alone_, proof_;
  double swept_variables_ = 0, entries_ = 0, iteration_work_ = 0;
  bool usable_ = false;  // whether the components' dual point is worth handing on
};

}  // namespace
}  // namespace jdspg::sweeps

void jdspg::kernels::sweep(const Call& call) {
  const Buffer& batch = call.outputs.at(5);
  parallel_for(batch.size(), 100.0 * call.outputs[0].size(), [&](Index item) {
    with_real_type(call.inputs.at(0), [&]<class T>(T) {
      sweeps::Run<T>(batch.shape.empty() ? call : call.item(item, batch.shape))();
    });
  });
}
