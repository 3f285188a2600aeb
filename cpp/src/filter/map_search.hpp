// The constrain stage with a map, which is not convex: it finds the piece for the method to work
// in.
//
// Branch and bound. The estimate under the other constraints alone is the answer if it is on the
// map. If not, the way from there to a piece, in two dimensions, bounds what that piece can cost.
#pragma once

#include <array>
#include <exception>

#include "filter/task.hpp"
#include "kalbound/detail/factor.hpp"
#include "model/map/walls.hpp"

namespace kalbound {

class Constrainer;

class MapSearch {
 public:
  static bool is_needed(const Model& model, int look_ahead);
  // For a projection on one map that meets no other limit. Returns false if it did nothing.
  bool apply_directly(const Task& task, Gaussian& estimate, Solution& solution);
  // `constrainer` applies the method within walls.
  void apply(Constrainer& constrainer, const Task& given, int look_ahead, Gaussian& estimate,
             Solution& solution);

 private:
  static constexpr int kMostMaps = 8;

  struct Search {
    Constrainer& constrainer;
    const Task& task;
    int look_ahead;
    const Gaussian& start;
  };

  void project(const Search& search);
  bool follow_predictions(const Search& search, bool is_closing);
  void find_best(const Search& search);
  void explore(const Search& search, bool is_root, bool is_hurried);
  void branch(const Search& search, int which, plane::Point centre, double base);
  bool attempt(const Search& search, bool is_hurried);
  void choose_measure(const Search& search);
  double cost_of_trial(const Search& search);
  void name_pieces(Solution& solution) const;
  InfeasibleError name_conflict(const InfeasibleError& error) const;

  Walls walls_;
  std::array<const plane::Piece*, kMostMaps> chosen_{};  // by map
  Index attempts_left_ = 0;
  Method unlimited_;
  Gaussian trial_, best_, truncated_;
  Solution trial_solution_, best_solution_;
  double least_ = kInfinity;  // the cost of best_
  std::exception_ptr failure_;
  // Costs are those of the way from origin_, in the metric of G_.
  Matrix G_;
  Root root_;
  Vector origin_, way_, whitened_, state_, next_state_;
  bool is_convex_ = true, follows_curves_ = false;
  Region soft_rows_;
};

}  // namespace kalbound
