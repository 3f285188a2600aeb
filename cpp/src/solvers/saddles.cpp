// The SQP's test of the second order.
#include <algorithm>
#include <cmath>

#include "linalg/shape.hpp"
#include "solvers/sqp.hpp"

namespace kalbound {

// On an axis of symmetry the iteration can settle where the distance is greatest along the
// boundary. Looks for negative curvature there, and if it finds some moves point_ that way.
bool NonlinearProjector::leave_saddle(const Solution& solution) {
  const AnySize shape{point_.size()};
  const AnySize whitened{root_.rank()};
  const Matrix& B = root_.rows();
  const double distance = y_.view().norm();
  if (distance <= 1e4 * resolution_ || solution.status != kOk) return false;

  // An orthonormal basis: the active normals first, then the tangents.
  basis_.reset(0, whitened.n);
  const auto extend_basis = [&] {
    const double before = step_.view().norm();
    for (int i = 0; i < basis_.rows(); ++i) {
      add_scaled(whitened, -dot(whitened, step_.data(), basis_.row(i)), basis_.row(i),
                 step_.data());
    }
    const double after = step_.view().norm();
    if (after > 1e-6 * before) set_scaled(whitened, 1 / after, step_.data(), basis_.append_row());
    return after > 1e-6 * before;
  };
  for (const ActiveRow& row : solution.active) {
    for (int k = 0; k < whitened.n; ++k) {
      step_[k] = row.id < shape.n ? B(k, row.id)
                                  : region_->set().rows().row(row.id - shape.n).dot(B.row(k));
    }
    extend_basis();
  }
  const auto move_along = [&](const double* direction, double length) {
    trial_ = point_;
    for (int k = 0; k < whitened.n; ++k)
      add_scaled(shape, length * direction[k], B.row(k), trial_.data());
    region_->set().clamp(trial_.data());
  };

  // Conjugate the tangents in the Hessian until one has negative curvature.
  whitened_pull(solution, pull_);
  conjugates_.reset(0, whitened.n);
  bent_ones_.reset(0, whitened.n);
  const double probe = std::max(1e-4 * distance, 1e3 * resolution_);
  for (int axis = 0; axis < whitened.n; ++axis) {
    step_.view().setZero();
    step_[axis] = 1;
    if (!extend_basis()) continue;
    step_.view() = basis_.view().row(basis_.rows() - 1).transpose();
    move_along(step_.data(), probe);
    try {
      region_->linearize(trial_.data());
    } catch (const DomainError&) {
      return false;
    }
    check_shape();
    whitened_pull(solution, bent_);
    bent_.view() = step_.view() + (bent_.view() - pull_.view()) / probe;
    for (int i = 0; i < conjugates_.rows(); ++i) {
      const double part = dot(whitened, step_.data(), bent_ones_.row(i)) /
                          dot(whitened, conjugates_.row(i), bent_ones_.row(i));
      add_scaled(whitened, -part, conjugates_.row(i), step_.data());
      add_scaled(whitened, -part, bent_ones_.row(i), bent_.data());
    }
    const double curvature = step_.view().dot(bent_.view()) / step_.view().squaredNorm();
    if (curvature < -1e-3) {
      move_along(step_.data(), 0.3 * distance / step_.view().norm() / std::sqrt(1 - curvature));
      point_ = trial_;
      return true;
    }
    if (curvature < 1e-3) continue;
    copy(whitened, step_.data(), conjugates_.append_row());
    copy(whitened, bent_.data(), bent_ones_.append_row());
  }
  return false;
}

}  // namespace kalbound
