// One connected component of a single group.
#pragma once

#include <variant>

#include "course.h"

namespace jdspg::sweeps {

class Component : public Course {
 public:
  Box box;
  Primal X;

  Index size() const override { return box.size(); }
  void start_cold() override;
  // Starts from an earlier solution in the user's units, unless it holds a NaN. Its W is that of
  // the whole problem.
  template <class T>
  void start_warm(View<const T> W, const Primal& earlier, double mu);
  // Writes its block of the whole problem's W.
  template <class T>
  void store_dual(View<T> W) const;
  bool is_searching() const override { return !columns_.reach.empty(); }
  void assemble(const Precision& precision) override {
    X = sweeps::assemble(box, columns_, precision);
  }

  // Runs visit(Z) on the scaled C + W, in whichever precision it is held.
  template <class Visit>
  auto with_slack(Visit visit) const {
    return std::visit([&]<class T>(const Matrix<T>& Z) { return visit(View<T>(Z)); }, Z_);
  }

 private:
  template <class Dual>
  void fill(Dual dual);
  void start_growing();
  void reset(Start start);
  bool check_start();

  Effort sweep_once(double max_work) override;
  double coarse_trace() const override;
  void widen() override;
  Measures measure(const Precision& precision) const override;
  double measure_residual(const Precision& precision) const override;

  std::variant<Matrix<float>, Matrix<double>> Z_;
  Columns columns_;
  bool unchecked_ = false, solved_ = false;
};

}  // namespace jdspg::sweeps
