// Many linear soft rows, at the cost of a few.
//
// An extra state for each row would cost the cube of their number. But the equalities and the
// violated inequalities are each one quadratic in x, which n rows can stand for. Which inequalities
// are violated is found by Newton's method, with a line search.
#pragma once

#include <vector>

#include "kalbound/detail/factor.hpp"
#include "kalbound/detail/solution.hpp"
#include "kalbound/model.hpp"

namespace kalbound {

class Penalties {
 public:
  static bool are_many(const Constraints& constraints) {
    return static_cast<int>(constraints.soft_variances.size()) >
           2 * constraints.soft.dimension() + 8;
  }

  // The constraints must outlive the calls below. Without `with_inequalities`, those are left out.
  void begin(const Constraints& constraints, const Matrix& G, const Vector& x,
             bool with_inequalities);
  // Soft rows that are the given ones, if the same of those are violated as at the present point.
  const Constraints& condensed() const { return condensed_; }
  // Given the optimum for condensed(): whether that is the true one. If not, moves towards it.
  bool settles_at(const Vector& target);
  // Lists the given rows in the place of the condensed ones.
  void report(Solution& solution) const;

 private:
  struct Term {
    Interval limits;
    double variance;
    double value;     // c'x at the present point
    double rate = 0;  // its change on the way to the target

    bool is_equality() const { return limits.lower == limits.upper; }
  };

  void condense(bool equalities);
  double search_line(const Vector& target);

  const Polyhedron* rows_ = nullptr;
  bool with_inequalities_ = false;
  bool has_moved_ = false;
  std::vector<Term> terms_;
  Constraints condensed_;
  Root root_;
  Matrix triangle_;
  Vector point_, row_, whitened_;
};

}  // namespace kalbound
