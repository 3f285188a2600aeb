// The factorisation that the dual and the primal solver share.
//
// The active rows c_i are made orthogonal in the metric G = W^-1: c = L u with L unit lower
// triangular, w_i = G u_i and d_i = u_i'w_i. Then C G C' = L D L', and the paper's projector is
// I - Upsilon A = prod (I - w_i u_i' / d_i). Keeping u, and not just the Gram matrix, resolves
// nearly parallel rows and tells rows that repeat others (u = 0) from a singular G (G u = 0).
//
// The member templates are in active_set_kernels.hpp.
#pragma once

#include <vector>

#include "kalbound/detail/polyhedron.hpp"

namespace kalbound {

// G = W^-1, for the distance (x - y)' W (x - y).
struct Metric {
  const Matrix& G;
  bool is_definite;  // false for a covariance, which may be singular
};

struct ActiveSet {
  enum class Candidate { kIndependent, kDependent, kNoVariance };

  struct Member {
    int id;
    double side;        // +1 at the upper limit, -1 at the lower, 0 for an equality
    double limit;       // the value that c'x is held at
    double multiplier;  // x = start - G sum(multiplier c), so its sign is that of `side`
    double pivot;       // d
    double inverse_pivot;
    double length;  // sum(c_j^2 G_jj)
  };

  void reset(int n);
  // The members become the independent equalities of `set`, in a metric that may be singular.
  void factor_equalities(const Polyhedron& set, const Matrix& G);

  // Orthogonalises c against the members, into slot `count`. Afterwards c = u + sum(shares_i c_i).
  template <class Shape>
  Candidate offer(Shape shape, const Metric& metric, Row c);
  template <class Shape>
  void drop(Shape shape, int position);
  // Moves x by G C' (C G C')^-1 residuals, with `shares` holding the members' residuals on entry.
  template <class Shape>
  void correct(Shape shape, double* x);

  int count = 0;
  std::vector<Member> members;
  Matrix U, W, L;
  Vector shares;

 private:
  template <class Shape>
  void reorthogonalize(Shape shape, const Metric& metric);
  void back_substitute();

  Vector spare_u_, spare_w_;
  std::vector<int> columns_;
};

}  // namespace kalbound
