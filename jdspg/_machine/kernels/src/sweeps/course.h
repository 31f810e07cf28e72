// How a connected component is steered to its optimum, whatever its model: the tolerance and the
// relaxation of each sweep, its precision, and the gap to expect.
#pragma once

#include <optional>

#include "certificate.h"
#include "pace.h"
#include "sweep.h"

namespace jdspg::sweeps {

class Course {
 public:
  virtual ~Course() = default;

  virtual Index size() const = 0;
  // Starts from a safe guess.
  virtual void start_cold() = 0;
  // Brings the answer up to date with the last sweep.
  virtual void assemble(const Precision& precision) = 0;
  // Whether Z has yet to reach the box.
  virtual bool is_searching() const { return false; }

  bool was_grown() const { return grown_; }
  bool is_warm() const { return warm_; }
  // From the next start on: float64, tighter tolerances, and no over-relaxation at first.
  void be_careful() { careful_ = true; }

  // One sweep, after which `effort` says how it went. `share` is the gap to aim at.
  void advance(double share, double max_work);
  const Effort& effort() const { return effort_; }

  // A guess at the gap over mu.
  double expected_gap() const { return expected_gap_; }
  const Pace& pace() const { return pace_; }

  const Measures& measures(const Precision& precision, bool with_residual);
  // Corrects `expected_gap` by the last measures, which fell short.
  void learn();

 protected:
  enum class Start { cold, warm, grown };

  void restart(Start start);
  Plan plan(double max_work) const;
  bool starts_coarse() const;

  virtual Effort sweep_once(double max_work) = 0;
  // Tr X in the scaled units, while Z is in float32; and then zero.
  virtual double coarse_trace() const = 0;
  virtual void widen() = 0;
  // Of the assembled answer.
  virtual Measures measure(const Precision& precision) const = 0;
  virtual double measure_residual(const Precision& precision) const = 0;

  bool careful_ = false;

 private:
  Effort effort_;
  std::optional<Measures> measures_;
  Pace pace_;  // since the last start
  bool warm_ = false, grown_ = false;
  double tolerance_ = 0, expected_gap_ = 0, gap_per_movement_ = 0;
};

}  // namespace jdspg::sweeps
