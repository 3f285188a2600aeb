// The mean and covariance of a Gaussian restricted to a polyhedron.
//
// Exact for one row. For several it is expectation propagation, whose fixed point does not depend
// on the order of the rows. The part of P that the rows within reach can see is taken out, as
// x + G'y with y standard normal, and is put back once y is truncated.
#pragma once

#include <vector>

#include "kalbound/detail/gaussian.hpp"
#include "kalbound/detail/polyhedron.hpp"
#include "solvers/propagation.hpp"

namespace kalbound {

class Truncator {
 public:
  // Uses the inequalities about the present. Returns false if it did not converge.
  //
  // Row i of `soft` is a limit whose place is uncertain by variances[i]. Its bounds and equalities
  // are ignored, and it may cover only the leading states.
  bool truncate(const Polyhedron& set, Gaussian& estimate, const Polyhedron* soft = nullptr,
                const std::vector<double>* variances = nullptr);

 private:
  struct Limit {
    Row c;
    Interval limits;
    double softness = 0;
    double key = 0;    // nearly equal for parallel rows
    double scale = 0;  // of c'Pc as it came: its uncorrelated value, and once admitted its own
    double unexplained = 0;   // the variance of c'x that y does not account for
    int site = -1;            // its number in the propagation, once it is within reach
    bool is_spanned = false;  // y has a coordinate for it
  };

  void gather(const Polyhedron& set, const Polyhedron* soft, const std::vector<double>* variances);
  void merge_parallel();
  double spread_along(Row c, Gaussian& estimate);
  bool admit_limits(Gaussian& estimate);
  void take_out_directions(Gaussian& estimate);
  bool take_out(Row c, Gaussian& estimate);
  void put_back(Gaussian& estimate);

  std::vector<Limit> limits_;
  Propagation propagation_;
  Rows axes_;
  Matrix G_, root_;
  Vector row_, spread_, prior_variances_;
};

}  // namespace kalbound
