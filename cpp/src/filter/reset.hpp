// An estimate in a chart, and the reset that makes it its own anchor.
#pragma once

#include "kalbound/detail/gaussian.hpp"
#include "model/chart.hpp"

namespace kalbound {

// Sets the mean to a state of the space, as it is.
void place(const Space& space, const double* state, Gaussian& estimate);
// Wraps the estimate's angles. `prior`, unless it is null, gets the same whole turns.
void wrap_angles(const Space& space, Gaussian& estimate, Gaussian* prior);
// Before hard equalities that may read a rotation. Where one lies along a body axis, P is flat in
// one coordinate, and only the other two can show that what is left there is a tilt of rounding.
// This gives that coordinate a variance that dwarfs the tilt, and which the equality takes again.
void thicken(const Chart& chart, Gaussian& estimate);
// The error is then about the estimate itself, and P is turned to match. `follower`, unless it is
// null, keeps its difference from the mean.
void reset(const Chart& chart, Gaussian& estimate, Vector* follower = nullptr);
// Gives an estimate, which is its own anchor, in the coordinates about another. And the way back.
void express_about(const Space& space, const Gaussian& centre, Gaussian& estimate);
void reset_from(const Space& space, const Gaussian& centre, Gaussian& estimate);
// Between a prediction and an update, as if they were two calls. The chart moves to the estimate.
void reset_and_follow(Chart& chart, Gaussian& estimate);

}  // namespace kalbound
