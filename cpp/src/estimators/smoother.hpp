// The most probable feasible trajectory, given all measurements. Without constraints it is that of
// the Rauch-Tung-Striebel smoother.
#pragma once

#include <array>
#include <functional>
#include <vector>

#include "filter/trajectory/path.hpp"
#include "filter/trajectory/settler.hpp"
#include "kalbound/detail/bank.hpp"

namespace kalbound {

class Smoother {
 public:
  struct Problem {
    ModelSource& source;
    Measurements measurements;
    Index steps;
    bool has_constraints;  // at any step
    // All are needed. The NIS and the likelihood are those of the forward pass.
    Outputs outputs;
    // Called now and then, and may throw.
    std::function<void()> poll;
  };

  // It starts from the filter's estimate, and leaves the filter alone.
  Smoother(const Filter& filter, Problem problem);

  // Throws InfeasibleError if no trajectory exists.
  void run();
  // After an exception: the step that caused it, or -1 if that was no single one.
  Index step() const { return step_; }

 private:
  // Calls body(step, model) for each.
  template <class Body>
  void for_steps(Body&& body);
  bool needs_iteration();
  void follow_filter();
  void link_steps();
  bool iterate();
  bool note_limits();
  void settle(Index step, const Model& model, const double* coordinates);
  void finish(bool is_solved);
  int count_resting(const Link& link, const double* P);
  [[noreturn]] void throw_conflict();
  bool is_linear_after_all();

  const Filter& filter_;
  const Space& space_;
  Problem problem_;
  Index step_ = -1;
  Linearizer linearizer_;
  Settler settler_;
  Chain chain_;
  Path path_;
  bool has_path_ = false;
  bool clamps_origin_ = false;
  bool may_reach_ = false;    // see Reached
  std::vector<Walls> walls_;  // by step, if there are maps
  bool is_closing_ = false;
  std::array<Gaussian, 2> estimates_;
  Gaussian settled_;
  Snapshot record_;
  std::vector<Hint> hints_;
  Vector z_, point_;
};

}  // namespace kalbound
