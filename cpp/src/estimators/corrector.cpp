#include "estimators/corrector.hpp"

namespace kalbound {

void Corrector::constrain(const Model& model, const Method& method, const View& x, const View& P,
                          const View* start) {
  const int n = model.constraints.hard.dimension();
  if (estimate_.size() != n || estimate_.is_square_root()) estimate_.reset(n, false);
  read_vector(x, "x", n, estimate_.x);
  read_covariance(P, "P", n, covariance_);
  if (start != nullptr) read_vector(*start, "start", n, start_);
  estimate_.set_covariance(covariance_);
  Task task{model, method};
  task.previous = start != nullptr ? start_.data() : nullptr;
  solution_.clear();
  if (!Constrainer::is_idle(task, estimate_.x.data()))
    constrainer_.apply(task, estimate_, solution_);
}

}  // namespace kalbound
