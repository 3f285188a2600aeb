#include "model/chart_function.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/kernels.hpp"
#include "model/expect.hpp"

namespace kalbound {

ChartFunction::ChartFunction(const std::string& name, Role role, Anchors& anchors)
    : Function(name, anchors.space.dimension()),
      role_(role),
      anchors_(anchors),
      state_(anchors.space.size()),
      result_(anchors.space.size()),
      near_(anchors.space.dimension()),
      linearized_at_(anchors.space.dimension()) {
  if (gives_state()) value_.reset(dimension());
}

void ChartFunction::stand_for(Function* function, const Rows* M) {
  inner_ = function;
  matrix_ = M;
  length_slopes_.clear();
  is_linearized_ = false;
}

KALBOUND_INLINE const double* ChartFunction::enter(const double* x) {
  is_linearized_ = false;
  anchors_.space.to_state(anchors_.present.data(), x, state_.data());
  return state_.data();
}

const Vector& ChartFunction::inner_value() {
  if (inner_ != nullptr) return inner_->evaluate(state_.data());
  product_.resize(matrix_->rows());
  multiply(AnySize{state_.size()}, *matrix_, state_.data(), product_.data());
  return product_;
}

// Each angle and rotation is taken to be carried along from x, which settles its whole turns.
const Vector& ChartFunction::leave(const Vector& result, const double* x) {
  if (!gives_state()) return snapped(result);
  const Space& space = anchors_.space;
  const AnySize state{space.size()};
  copy(state, expect(*this, result, state.n).data(), result_.data());
  if (model_->offset.size() > 0) model_->add_offset(result_);
  for (const Space::Quaternion& q : space.quaternions()) {
    if (rotation_in(result_.data(), q).squared_norm() > 0) continue;
    throw DomainError(name() + " returned a zero quaternion, at entry " + std::to_string(q.index));
  }
  if (role_ == Role::kAhead) {
    space.to_coordinates(anchors_.present.data(), result_.data(), x, value_.data());
  } else if (anchors_.has_next) {
    for (int j = 0; j < dimension(); ++j) near_[j] = x[j] + anchors_.turns[j];
    space.to_coordinates(anchors_.next.data(), result_.data(), near_.data(), value_.data());
  } else {
    anchors_.has_next = true;
    copy(state, result_.data(), anchors_.next.data());
    space.normalize(anchors_.next.data());
    space.own_coordinates(result_.data(), value_.data());
    space.turn_towards(x, value_.data());
    for (const int index : space.angles()) {
      const int j = space.coordinate(index);
      anchors_.turns[j] = value_[j] - x[j];
    }
  }
  return value_;
}

const Vector& ChartFunction::evaluate(const double* x) {
  enter(x);
  return leave(inner_value(), x);
}

View ChartFunction::evaluate_array(const double* x) { return inner_->evaluate_array(enter(x)); }

const Rows& ChartFunction::differentiate(const double* x, const Surroundings& around) {
  if (has_jacobian()) return linearize(x, around).jacobian;
  return Function::differentiate(x, around);
}

Linearization ChartFunction::linearize(const double* x, const Surroundings& around) {
  if (!has_jacobian()) {
    const Linearization differenced = Function::linearize(x, around);
    if (role_ != Role::kConstraint) return differenced;
    value_ = differenced.value;
    enter(x);
    drop_lengths(nullptr);
    return {snapped(value_), jacobian_};
  }
  enter(x);
  const Linearization inner = inner_ != nullptr ? inner_->linearize(state_.data(), around)
                                                : Linearization{inner_value(), *matrix_};
  const Rows& J = expect(*this, inner.jacobian, inner.value.size(), state_.size());
  chain_arguments(J, x, gives_state() ? by_coordinates_ : jacobian_.edit());
  if (role_ == Role::kConstraint) drop_lengths(&J);
  const Vector& value = leave(inner.value, x);
  if (gives_state()) chain_results(by_coordinates_, jacobian_.edit());
  jacobian_.index();
  is_linearized_ = role_ == Role::kTransition;
  if (is_linearized_) copy(AnySize{dimension()}, x, linearized_at_.data());
  return {value, jacobian_};
}

// to = J dstate / dx.
void ChartFunction::chain_arguments(const Rows& J, const double* x, Matrix& to) {
  using P = AnySize::Pack;
  const Space& space = anchors_.space;
  const int rows = J.rows();
  to.resize(rows, dimension());
  const Index from_stride = J.matrix().stride();
  const Index to_stride = to.stride();
  for (const Space::Run& run : space.runs()) {
    const double* from = J.matrix().data() + run.index;
    double* own = to.data() + run.coordinate;
    const int last = run.count - P::kWidth;
    for (int i = 0; i < rows; ++i, from += from_stride, own += to_stride) {
      if (last < 0) {
        for (int j = 0; j < run.count; ++j) own[j] = from[j];
        continue;
      }
      for (int j = 0; j < last; j += P::kWidth) P::load(from + j).store(own + j);
      P::load(from + last).store(own + last);
    }
  }
  for (const Space::Quaternion& q : space.quaternions()) {
    const auto [by_w, by_x, by_y, by_z] =
        slope_of_entries(rotation_in(state_.data(), q), delta_in(x, q));
    const double* from = J.matrix().data();
    double* own = to.data() + q.coordinate;
    for (int i = 0; i < rows; ++i, from += from_stride, own += to_stride) {
      const Rotation part = rotation_in(from, q);
      KALBOUND_UNROLL
      for (int k = 0; k < 3; ++k)
        own[k] = part.w * by_w[k] + part.x * by_x[k] + part.y * by_y[k] + part.z * by_z[k];
    }
  }
}

// to = dvalue / dresult from, at the last result.
void ChartFunction::chain_results(const Matrix& from, Matrix& to) const {
  using P = AnySize::Pack;
  const Space& space = anchors_.space;
  const AnySize shape{from.cols()};
  to.resize(dimension(), shape.n);
  for (const Space::Run& run : space.runs())
    copy(AnySize{run.count * from.stride()}, from.row(run.index), to.row(run.coordinate));
  for (const Space::Quaternion& q : space.quaternions()) {
    const QuaternionSlope slope =
        slope_of_coordinates(rotation_in(result_.data(), q), delta_in(value_.data(), q));
    const std::array rows{from.row(q.entries[0]), from.row(q.entries[1]), from.row(q.entries[2]),
                          from.row(q.entries[3])};
    for (int k = 0; k < 3; ++k) {
      double* own = to.row(q.coordinate + k);
      for_packs(shape, [&](int at) {
        P total = P::load(rows[0] + at) * slope[0][k];
        KALBOUND_UNROLL
        for (int e = 1; e < 4; ++e) total = madd(P::load(rows[e] + at), slope[e][k], total);
        total.store(own + at);
      });
    }
  }
}

const Matrix* ChartFunction::differentiate_inputs(const double* x, const Matrix& U,
                                                  const std::vector<int>* /*angles*/) {
  const Space& space = anchors_.space;
  if (!is_linearized_ || !std::equal(x, x + dimension(), linearized_at_.data())) evaluate(x);
  const Matrix* own =
      inner_ != nullptr ? inner_->differentiate_inputs(state_.data(), U, &space.angles()) : nullptr;
  model_->sum_input_gains(own, space.size(), by_inputs_);
  chain_results(by_inputs_, input_jacobian_);
  return &input_jacobian_;
}

// A row such as |q| = 1 has no slope in the coordinates. What rounding leaves of one would pass for
// a measurement of the attitude.
void ChartFunction::drop_lengths(const Rows* exact) {
  constexpr double kStretch = 1e-4;
  const Space& space = anchors_.space;
  Matrix& J = jacobian_.edit();
  length_slopes_.clear();
  const Vector* stretched = nullptr;
  for (int i = 0; i < J.rows() && space.has_quaternions(); ++i) {
    const auto has_slope = [&](const Space::Run& run) {
      const double* own = J.row(i) + run.coordinate;
      return std::any_of(own, own + run.count, [](double entry) { return entry != 0; });
    };
    if (std::any_of(space.runs().begin(), space.runs().end(), has_slope)) continue;
    if (exact == nullptr && stretched == nullptr) {
      for (const Space::Quaternion& q : space.quaternions())
        put(rotation_in(state_.data(), q).scaled(1 + kStretch), q, state_.data());
      stretched = &expect(*this, inner_value(), J.rows());
    }
    const double along = exact != nullptr ? exact->matrix().view().row(i).lpNorm<1>()
                                          : std::abs((*stretched)[i] - value_[i]) / kStretch;
    const double across = J.view().row(i).lpNorm<Eigen::Infinity>();
    if (across > (exact != nullptr ? 16 * kEpsilon : 1e-6) * along) continue;
    J.view().row(i).setZero();
    length_slopes_.resize(J.rows(), 0.0);
    length_slopes_[i] = along;
  }
  if (exact == nullptr) jacobian_.index();
}

// And such a row could never mend the rounding of its value.
const Vector& ChartFunction::snapped(const Vector& value) {
  if (static_cast<int>(length_slopes_.size()) != value.size() || length_slopes_.empty())
    return value;
  value_ = value;
  for (int i = 0; i < value.size(); ++i) {
    const std::size_t own = limits_->size() == 1 ? 0 : i;
    if (own >= limits_->size()) break;
    const double excess = (*limits_)[own].excess(value_[i]);
    if (excess != 0 && std::abs(excess) <= 64 * kEpsilon * length_slopes_[i])
      value_[i] = excess > 0 ? (*limits_)[own].upper : (*limits_)[own].lower;
  }
  return value_;
}

}  // namespace kalbound
