// One connected component of a joint model.
#pragma once

#include <array>
#include <variant>

#include "problem.h"
#include "sweeps/course.h"

namespace jdspg::joint {

class Component final : public sweeps::Course {
 public:
  // One group's part of the answer, as a problem whose C is the whole Z, and whose box is a point.
  // Only the lower triangle is filled.
  struct Answer {
    sweeps::Box slack;
    sweeps::Primal X;
  };

  const Penalty* penalty = nullptr;
  std::vector<std::int32_t> variables;
  Data<double> data;
  std::vector<Matrix<double>> storage;  // for `data`
  std::array<double, 2> uniform_costs;  // likewise
  Matrix<double> variance;              // as `sweep` takes it
  std::vector<Answer> answers;

  Index size() const override { return data.size(); }
  void start_cold() override;
  // Starts from an earlier solution's blocks, in the user's units, unless they hold a NaN.
  void start_warm(std::span<const Matrix<double>> W, std::span<const Matrix<double>> precision,
                  double mu);
  void assemble(const sweeps::Precision& precision) override;

 private:
  template <class T>
  using Stack = std::vector<Matrix<T>>;

  Index groups() const { return penalty->groups(); }
  template <class Visit>
  void for_each_column(bool below, Visit visit) const;
  template <class Dual>
  void fill(Dual dual);
  double safe_share() const;
  bool is_definite() const;

  sweeps::Effort sweep_once(double max_work) override;
  double coarse_trace() const override;
  void widen() override;
  sweeps::Measures measure(const sweeps::Precision& precision) const override;
  double measure_residual(const sweeps::Precision& precision) const override;

  std::variant<Stack<float>, Stack<double>> Z_;
  Columns columns_;
  bool unchecked_ = false;
};

}  // namespace jdspg::joint
