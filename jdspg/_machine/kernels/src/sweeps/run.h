// Sweeps over all components of a problem, until the gap looks small enough or the loop would be
// faster. Python judges the result.
#pragma once

#include <atomic>
#include <cmath>

#include "transfer.h"

namespace jdspg::sweeps {

// A sweep gains about as much as this many iterations. Once the first is done, stopping wastes it.
constexpr double iterations_per_sweep = 4, iterations_per_later_sweep = 8;
// A solve on which sweeps are slow takes the loop about this many. It takes this many times more if
// Z is nearly singular: as when it had to be grown, or when sweeps are slow though each is cheap.
constexpr double slow_iterations = 150, handicap = 20;
// After this many measurements in a row that are no better, rounding has the upper hand. Half as
// many do, once only the aim is left.
constexpr int max_fruitless = 6;
// A feasible point that takes more sweeps than this to find probably does not exist.
constexpr int max_searching_sweeps = 64;
// A rate is not judged before this many sweeps, nor before they have cost as much as that slow
// solve: each rise in the relaxation makes it look bad for a while.
constexpr int settling_sweeps = 8;

// A `Model` moves its kind of component between the call's buffers and a `Course`; see `Single` in
// `kernel.cc`.
template <class T, class Model>
class Run {
  using Component = typename Model::Component;

 public:
  explicit Run(const Call& call)
      : call_(call),
        model_(call),
        precision_{call.scalar<T>(Input::mu), std::is_same_v<T, float>},
        target_(double{call.scalar<T>(Input::tol)} * model_.size() * model_.groups()),
        aim_(double{call.scalar<T>(Input::aim)} * model_.size() * model_.groups()),
        negligible_work_(call.scalar<double>(Input::negligible_work)),
        max_iter_(call.scalar<std::int32_t>(Input::max_iter)),
        max_sweeps_(call.scalar<std::int32_t>(Input::max_sweeps)),
        history_(call.output<double>(Output::history, call.outputs.at(Output::history).size())) {
    require(history_.empty() || std::ssize(history_) >= Measures::count * max_sweeps_,
            "the history is short");
    ranges::fill(history_, 0);
  }

  void operator()() {
    const Measures last = start() ? iterate() : Measures::none();
    const bool measured = std::isfinite(last.divergence);
    usable_ &= measured || (sweeps_ > 0 && ranges::all_of(components_, [](auto& part) {
                              return !part.is_searching();
                            }));
    const bool usable = usable_ || restore_warm_start();
    if (usable) {
      for_each_component([&](Component& component) {
        if (!measured) component.assemble(precision_);
        model_.store(component);
      });
    }
    last.store(call_.output<double>(Output::measures, Measures::count));
    call_.output<std::int32_t>(Output::sweeps, 1)[0] = sweeps_;
    call_.output<Flag>(Output::usable, 1)[0] = usable;
  }

  const Model& model() const { return model_; }

 private:
  template <class Visit>
  void for_each_component(Visit visit) {
    parallel_for(std::ssize(components_), entries_ * 20, [&](Index k) { visit(components_[k]); });
  }

  bool start() {
    usable_ = call_.scalar<Flag>(Input::valid) && precision_.mu > 0;
    usable_ &= model_.has_variance();
    auto groups = model_.screen();
    if (!usable_) return false;
    for (; !groups.empty() && model_.is_alone(groups.back()); groups.pop_back())
      alone_ += model_.solve_alone(groups.back()[0], precision_);
    for (const auto& group : groups) {
      const double size = std::ssize(group);
      swept_variables_ += size;
      entries_ += model_.groups() * size * size;
      iteration_work_ += model_.iteration_work(size);
    }
    components_.resize(groups.size());
    parallel_for(std::ssize(groups), entries_ * 4, [&](Index k) {
      model_.load(components_[k], std::move(groups[k]));
      model_.start(components_[k], precision_.mu);
    });
    return true;
  }

  // The measures of the last point; none if a sweep was broken off.
  Measures iterate() {
    for (;;) {
      const bool last = sweeps_ >= max_iter_ || components_.empty() || is_too_slow();
      if (last || expected_gap() <= aim_) {
        const Measures found = measure();
        const double gap = found.likely_gap();
        if (last || gap <= aim_) return found;
        fruitless_ = gap < 0.8 * best_gap_ ? 0 : fruitless_ + 1;
        if (fruitless_ >= max_fruitless / 2 && gap <= target_) return found;
        best_gap_ = std::min(best_gap_, gap);
        for (Component& component : components_) component.learn();
      }
      if (!sweep()) return Measures::none();
      report();
    }
  }

  // One sweep of each component that still holds much of the gap.
  bool sweep() {
    const double max_work =
        std::max((sweeps_ ? iterations_per_later_sweep : iterations_per_sweep) * iteration_work_,
                 negligible_work_);
    for_each_component([&](Component& component) {
      const double share = aim_ * component.size() / swept_variables_;
      if (component.expected_gap() < share / 4) return;
      component.advance(share, max_work);
      spent_ += static_cast<std::int64_t>(component.effort().work);
    });
    for (const Component& component : components_) {
      usable_ &= component.effort().end != Effort::End::indefinite;
      if (component.effort().end != Effort::End::complete) return false;
    }
    ++sweeps_;
    return true;
  }

  double expected_gap() const {
    double sum = alone_.divergence;
    for (const Component& component : components_) sum += component.expected_gap();
    return sum;
  }

  // Whether, at their present rates, the components need too many more sweeps or too much work.
  bool is_too_slow() const {
    if (sweeps_ >= max_sweeps_ || fruitless_ >= max_fruitless) return true;
    if (sweeps_ < settling_sweeps) return false;
    const bool on_trial = spent_ < slow_iterations * iteration_work_;
    double work = 0;
    for (const Component& component : components_) {
      const double excess = component.expected_gap() / aim_;
      if (excess <= 1) continue;
      if (std::isinf(component.expected_gap()) && !fruitless_) {
        // A search for a feasible point has no rate. It may need as long again.
        if (component.is_searching() && sweeps_ >= max_searching_sweeps) return true;
        work += sweeps_ * component.effort().work;
        continue;
      }
      // Rounding ends all progress at about this movement.
      if (!(component.effort().movement > 1e-28 * component.size())) return true;
      if (on_trial) continue;
      const double needed = component.pace().needed(excess);
      if (sweeps_ >= max_sweeps_ / 4 && sweeps_ + needed > 2 * max_sweeps_) return true;
      work += std::min<double>(needed, max_sweeps_) * component.effort().work /
              (component.was_grown() || component.effort().work < iteration_work_ ? handicap : 1);
    }
    return work > std::max(slow_iterations * iteration_work_, 10 * negligible_work_);
  }

  // The residual costs as much again, so it is left out unless the divergence is too coarse.
  Measures measure() {
    const Measures rough = add_up(false);
    const bool coarse = 80 * rough.noise() > target_ && rough.divergence <= 800 * rough.noise();
    return coarse ? add_up(true) : rough;
  }

  Measures add_up(bool with_residual) {
    for_each_component([&](Component& each) { each.measures(precision_, with_residual); });
    Measures total = alone_;
    for (Component& component : components_) total += component.measures(precision_, with_residual);
    return total;
  }

  void report() {
    if (!history_.empty()) measure().store(history_.subspan(Measures::count * (sweeps_ - 1)));
    if (call_.check_in) call_.check_in(sweeps_);
  }

  // With nothing better to offer, hand on the user's own start, fitted to this box. False if there
  // is none.
  bool restore_warm_start() {
    if (components_.empty() || !model_.is_warm()) return false;
    for_each_component([&](Component& component) {
      component.be_careful();
      model_.start(component, precision_.mu);
    });
    return ranges::all_of(components_, &Component::is_warm);
  }

  const Call& call_;
  Model model_;
  Precision precision_;
  double target_, aim_;     // the gap over mu that is asked for, and the one at which to stop
  double negligible_work_;  // a sweep that takes no more is never thought too dear
  int max_iter_, max_sweeps_, sweeps_ = 0, fruitless_ = 0;
  double best_gap_ = Measures::unknown;
  std::span<double> history_;
  std::vector<Component> components_;
  Measures alone_;
  double swept_variables_ = 0, entries_ = 0, iteration_work_ = 0;
  std::atomic<std::int64_t> spent_ = 0;  // a whole number, so the threads' order cannot matter
  bool usable_ = false;                  // whether the components' dual point is worth handing on
};

template <template <class> class Model>
void run_item(const Call& item) {
  with_real_type(item.outputs.at(Output::X), [&]<class T>(T) { Run<T, Model<T>>{item}(); });
}

// Runs each item of a batch.
template <template <class> class Model>
void run_items(const Call& call) {
  for_each_item(call, call.outputs.at(Output::sweeps), run_item<Model>);
}

}  // namespace jdspg::sweeps
