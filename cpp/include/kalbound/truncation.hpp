// The mean and covariance of a Gaussian restricted to a polyhedron.
//
// Exact for one row. For several it is expectation propagation, whose fixed point does not depend
// on the order of the rows.
#pragma once

#include <vector>

#include "kalbound/gaussian.hpp"
#include "kalbound/polyhedron.hpp"

namespace kalbound {

struct Moments {
  double mean;
  double variance;
};

// Of a standard normal variable restricted to `limits`. Accurate in the tails and when narrow.
Moments truncated_moments(Interval limits);

class Truncator {
 public:
  // Uses the inequalities about the present. Returns false if it did not converge.
  bool truncate(const Polyhedron& set, Gaussian& estimate);

 private:
  // A row, and the Gaussian factor that stands in for it.
  struct Site {
    Interval limits;
    double precision = 0;
    double centre = 0;  // c'x of the estimate as it came: the origin for `pull`
    double pull = 0;    // precision times mean
  };

  void gather(const Polyhedron& set);
  void add_site(const double* c, Interval limits);
  double refine(int index, Gaussian& estimate);

  Rows rows_;
  std::vector<Site> sites_;
  Vector gain_;
};

}  // namespace kalbound
