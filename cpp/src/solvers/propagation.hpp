// Expectation propagation for limits on a'y, where y is standard normal.
//
// Each limit is stood in for by a Gaussian factor in a'y. A sweep takes each factor out in turn,
// truncates what is left exactly, and puts in the factor that gives the same mean and variance.
// The covariance is held as a square root, so it stays semidefinite however thin the set.
#pragma once

#include <vector>

#include "kalbound/detail/polyhedron.hpp"

namespace kalbound {

struct Moments {
  double mean;
  double variance;
};

// Of a standard normal variable restricted to `limits`. Accurate in the tails and when narrow.
Moments truncated_moments(Interval limits);
// Whether they cut off anything that double precision can see.
bool is_within_reach(Interval limits);

class Propagation {
 public:
  // No coordinates and no limits, with room for this many of each.
  void reset(int coordinates, int limits);
  void add_coordinate();
  // `softness` is the variance of the limit's place, and positive. Its a starts as zero.
  void add_limit(Interval limits, double softness);
  double* direction(int limit) { return directions_.row(limit); }

  // Goes on from the factors that it has. Returns false if it did not converge.
  bool converge();

  int size() const { return size_; }
  int count() const { return static_cast<int>(sites_.size()); }
  const Vector& mean() const { return mean_; }
  // S, with the covariance S'S.
  const Matrix& root() const { return root_; }
  // Of a'y, for a padded a.
  Moments marginal(const double* a);

 private:
  // The factor is exp(pull t - precision t^2 / 2), in t = a'y.
  struct Site {
    Interval limits;
    double softness;
    double precision = 0;
    double pull = 0;
  };

  double anneal(double distance);
  double sweep();
  double refine(int index);
  void move_marginal(Moments from, Moments to);
  void rebuild(int left_out);

  int size_ = 0;
  double prior_deviation_ = 1;
  std::vector<Site> sites_;
  Matrix directions_, root_, information_;
  Vector mean_, image_, gain_;
};

}  // namespace kalbound
