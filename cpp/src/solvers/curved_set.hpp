// A set with nonlinear limits, as the SQP sees it: a polyhedron that is linearised anew.
#pragma once

#include <vector>

#include "kalbound/detail/polyhedron.hpp"

namespace kalbound {

class CurvedSet {
 public:
  // What is known of a row of the linearised set().
  struct Detail {
    double value;
    double excess;    // the true violation at x
    double variance;  // zero if hard
    bool is_curve;    // a nonlinear equality about the present
  };

  // set() becomes the hard linear limits alone, which are the domain of the others.
  virtual void keep_linear() = 0;
  // Updates details() only.
  virtual void evaluate(const double* x) = 0;
  virtual void linearize(const double* x) = 0;

  int dimension() const { return dimension_; }
  const Polyhedron& set() const { return set_; }
  const std::vector<Detail>& details() const { return details_; }

 protected:
  ~CurvedSet() = default;

  int dimension_ = 0;
  Polyhedron set_;
  std::vector<Detail> details_;
};

}  // namespace kalbound
