// The projection on nonlinear constraints that hardly bend within the estimate's spread.
//
// That is most steps of most filters. Linearising anew then converges in two or three rounds, there
// is no saddle to look for, and the bend cannot pass for evidence. One probe shows that this is so.
// Soft rows need no states of their own here: they are measurements.
#pragma once

#include <array>
#include <vector>

#include "filter/task.hpp"
#include "kalbound/detail/factor.hpp"

namespace kalbound {

class NearlyLinearProjection {
 public:
  // Returns false, and changes nothing, unless it can do the task and is sure of the answer.
  bool apply(const Task& task, Gaussian& estimate, Solution& solution);

 private:
  static constexpr int kMaxMembers = 8;

  // A row that is held: an equality, or an inequality that the estimate violates.
  struct Member {
    int constraint, row;  // in Constraints::nonlinear, and in its function's result
    double limit;
    double side;  // +1 at an upper limit, -1 at a lower one, 0 for an equality
    double variance;
    Row c{};              // at the point of the last linearisation, where it lives in the function
    double residual = 0;  // there
    double multiplier = 0;  // x = estimate - P sum(multiplier c)
    double bend = 0;        // the variance of its second-order term, or more
  };

  static bool accepts(const Task& task, const Gaussian& estimate);
  template <class Shape>
  bool project(Shape shape, const Task& task, Gaussian& estimate, Solution& solution);
  bool choose_members(const Task& task, const Gaussian& estimate);
  bool linearize(const Task& task, const Gaussian& estimate, const double* point);
  template <class Shape>
  bool probe(Shape shape, const Task& task, const Gaussian& estimate);
  template <class Shape>
  bool solve(Shape shape, const Gaussian& estimate);
  bool is_gentle(const Task& task, const Gaussian& estimate);
  bool holds(const Task& task) const;
  template <class Shape>
  void condition(Shape shape, Gaussian& estimate);
  void report(const Task& task, int iterations, Solution& solution) const;

  std::vector<Member> members_;
  std::vector<int> sizes_;   // of each function's result
  bool has_others_ = false;  // rows that are not members
  Matrix turned_;            // the members' rows at the probe
  Matrix spreads_;           // P times each row
  std::array<std::array<double, kMaxMembers>, kMaxMembers>
      gram_{};  // C P C' + V = L D L': L, and D on its diagonal
  Root root_;
  Vector point_, pull_, next_point_, next_pull_, probe_;
  Vector weights_, variances_, prior_variances_;
};

}  // namespace kalbound
