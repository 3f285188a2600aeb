// The states for a few holds on a few links, without sweeping again.
//
// The covariance of a row with every state is how the trajectory responds to that row's multiplier.
// It takes only products with vectors, and the holds' own entries of it are a small linear system.
// That squares the condition, so rows that nearly repeat each other are left to the sweeps.
#pragma once

#include <vector>

#include "linalg/ring.hpp"
#include "solvers/chain/link.hpp"

namespace kalbound {

// The member templates are in responses.cpp.
class Responses {
 public:
  void reserve(int n, Index links);
  // The links have been swept without their holds, and have the states that follow from that.
  template <class Shape>
  void begin(Shape shape, Ring<Link>& links);
  // Writes the holds' wanted multipliers, and returns the states one after the other. Null if the
  // holds are too many or too alike.
  template <class Shape>
  const double* solve(Shape shape);
  Link& link(Index k) const { return *parts_[k].link; }

 private:
  struct Parts {
    Link* link;
    const double* root;
    const double* spread;
  };
  struct Member {
    Link::Hold* held;
    const double* row;  // null for a bound
    Index place;        // of its link's state, or of a bound's entry, in a trajectory
    int response;
  };

  template <class Shape>
  void find_response(Shape shape, Index index, const Member& member);
  template <class Shape>
  bool factor_row(Shape shape, int i, const Link& own);
  double* trajectory(int which) { return trajectories_.data() + which * length_; }
  double* factor(int i) { return factor_.data() + Index{i} * most_; }

  int most_ = 0;  // members
  Index length_ = 0;
  std::vector<Parts> parts_;
  // The states without any hold, those with the holds, and then the responses.
  Buffer trajectories_;
  int trajectory_count_ = 0;
  std::vector<Member> members_;  // in the order of time
  int factored_ = 0;
  // The members' covariance is L D L'. These are L, 1 / D, and L^-1 of the violations.
  std::vector<double> factor_, inverse_pivots_, violations_, multipliers_;
  Vector noises_;
};

}  // namespace kalbound
