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

KALBOUND_INLINE Linearization ChartFunction::cleaned(const Vector& value) {
  if (!may_imply_ || value.size() < 2) return {snapped(value), jacobian_};
  value_ = snapped(value);
  implied_.remove(anchors_.space, *constraint_, value_, jacobian_.edit());
  return {value_, jacobian_};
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
  planned_for_ = 0;
  return Function::differentiate(x, around);
}

Linearization ChartFunction::linearize(const double* x, const Surroundings& around) {
  length_slopes_.clear();
  if (!has_jacobian()) {
    const Linearization differenced = Function::linearize(x, around);
    if (role_ != Role::kConstraint) return differenced;
    value_ = differenced.value;
    enter(x);
    drop_differenced_lengths();
    return cleaned(value_);
  }
  enter(x);
  const Linearization inner = inner_ != nullptr ? inner_->linearize(state_.data(), around)
                                                : Linearization{inner_value(), *matrix_};
  if (gives_state()) expect(*this, inner.value, state_.size());
  const Rows& J = expect(*this, inner.jacobian, inner.value.size(), state_.size());
  chain_arguments(J, x);
  if (!gives_state()) return cleaned(inner.value);
  const Vector& value = leave(inner.value, x);
  chain_rotations(by_entries_, jacobian_.edit());
  is_linearized_ = role_ == Role::kTransition;
  if (is_linearized_) copy(AnySize{dimension()}, x, linearized_at_.data());
  return {value, jacobian_};
}

// Lists what chain_arguments() has to do for a Jacobian with these non-zeros, and indexes ours by
// those that follow from them.
void ChartFunction::plan(const Rows& J) {
  const Space& space = anchors_.space;
  Matrix& own = jacobian_.edit();
  own.reset(gives_state() ? dimension() : J.rows(), dimension());
  by_entries_.reset(gives_state() ? space.size() : 0, dimension());
  copies_.clear();
  turns_.assign(space.quaternions().size(), {});
  for (int i = 0; i < J.rows(); ++i) {
    const int coordinate = gives_state() ? space.coordinate(i) : i;
    double* row = coordinate < 0 ? by_entries_.row(i) : own.row(coordinate);
    const Row c = J.row(i);
    for (int e = 0; e < c.count; ++e) {
      const int j = space.coordinate(c.columns[e]);
      if (j < 0) continue;
      copies_.push_back({Index{i} * J.matrix().stride() + c.columns[e], row + j});
      row[j] = 1;
    }
    for (std::size_t k = 0; k < turns_.size(); ++k) {
      const Space::Quaternion& q = space.quaternions()[k];
      const auto is_its = [&](int j) { return j >= q.index && j < q.index + 4; };
      if (std::none_of(c.columns, c.columns + c.count, is_its)) continue;
      turns_[k].push_back({Index{i} * J.matrix().stride() + q.index, row + q.coordinate});
      std::fill_n(row + q.coordinate, 3, 1.0);
    }
  }
  for (std::size_t k = 0; gives_state() && k < turns_.size(); ++k) {
    const Space::Quaternion& q = space.quaternions()[k];
    own.view().middleRows<3>(q.coordinate).rowwise() =
        by_entries_.view().middleRows<4>(q.index).colwise().sum();
  }
  jacobian_.index();
  planned_for_ = J.pattern();
}

// J dstate / dx. It goes to the Jacobian, but for the rows of the result's quaternions. For a slope
// g by the entries of q, conj(q) g / 2 holds that along q, and then those by a turn of q.
void ChartFunction::chain_arguments(const Rows& J, const double* x) {
  constexpr double kLost = 64 * kEpsilon;
  if (J.pattern() != planned_for_) plan(J);
  const double* from = J.matrix().data();
  for (const Move& move : copies_) *move.to = from[move.from];
  const std::vector<Move>* moves = turns_.data();
  for (const Space::Quaternion& q : anchors_.space.quaternions()) {
    if (moves++->empty()) continue;
    const Rotation half = rotation_in(state_.data(), q).scaled(0.5).conjugate();
    const Triple delta = delta_in(x, q);
    const bool is_turned = squared_length(delta) > 0;
    const Triples turn = is_turned ? right_jacobian(delta) : Triples{};
    const int first = q.entries[1] - q.index;
    for (const Move& move : moves[-1]) {
      const double* own = from + move.from;
      const Rotation slope =
          half * Rotation{own[3 - 3 * first], own[first], own[first + 1], own[first + 2]};
      Triple across{slope.x, slope.y, slope.z};
      if (is_turned) {
        KALBOUND_UNROLL
        for (int k = 0; k < 3; ++k)
          across[k] = slope.x * turn[0][k] + slope.y * turn[1][k] + slope.z * turn[2][k];
      }
      KALBOUND_UNROLL
      for (int k = 0; k < 3; ++k) move.to[k] = across[k];
      if (role_ == Role::kConstraint && squared_length(across) < kLost * kLost * slope.w * slope.w)
        drop_length(static_cast<int>(move.from / J.matrix().stride()), 2 * std::abs(slope.w),
                    move.to);
    }
  }
}

// The rows of dvalue / dresult from that belong to rotations, at the last result.
void ChartFunction::chain_rotations(const Matrix& from, Matrix& to) const {
  using P = AnySize::Pack;
  for (const Space::Quaternion& q : anchors_.space.quaternions()) {
    const QuaternionSlope slope =
        slope_of_coordinates(rotation_in(result_.data(), q), delta_in(value_.data(), q));
    const std::array rows{from.row(q.entries[0]), from.row(q.entries[1]), from.row(q.entries[2]),
                          from.row(q.entries[3])};
    const std::array own{to.row(q.coordinate), to.row(q.coordinate + 1), to.row(q.coordinate + 2)};
    for_packs(AnySize{from.cols()}, [&](int at) {
      const std::array parts{P::load(rows[0] + at), P::load(rows[1] + at), P::load(rows[2] + at),
                             P::load(rows[3] + at)};
      for (int k = 0; k < 3; ++k) {
        P total = parts[0] * slope[0][k];
        for (int e = 1; e < 4; ++e) total = madd(parts[e], slope[e][k], total);
        total.store(own[k] + at);
      }
    });
  }
}

const Matrix* ChartFunction::differentiate_inputs(const double* x, const Matrix& U,
                                                  const std::vector<int>* /*angles*/) {
  const Space& space = anchors_.space;
  if (!is_linearized_ || !std::equal(x, x + dimension(), linearized_at_.data())) evaluate(x);
  const Matrix* own =
      inner_ != nullptr ? inner_->differentiate_inputs(state_.data(), U, &space.angles()) : nullptr;
  model_->sum_input_gains(own, space.size(), by_inputs_);
  input_jacobian_.resize(dimension(), U.rows());
  for (const Space::Run& run : space.runs()) {
    copy(AnySize{run.count * by_inputs_.stride()}, by_inputs_.row(run.index),
         input_jacobian_.row(run.coordinate));
  }
  chain_rotations(by_inputs_, input_jacobian_);
  return &input_jacobian_;
}

// A row such as |q| = 1 has no slope in the coordinates. What rounding leaves of one would pass for
// a measurement of the attitude. `along` is its slope along the quaternion.
void ChartFunction::drop_length(int row, double along, double* slopes) {
  std::fill_n(slopes, 3, 0.0);
  length_slopes_.resize(jacobian_.rows(), 0.0);
  length_slopes_[row] += along;
}

// A shorter quaternion shows that slope, and arcsin takes it.
void ChartFunction::drop_differenced_lengths() {
  constexpr double kShrink = 1e-4;
  Matrix& J = jacobian_.edit();
  for (const Space::Quaternion& q : anchors_.space.quaternions()) {
    const Rotation unit = rotation_in(state_.data(), q);
    put(unit.scaled(1 - kShrink), q, state_.data());
    const Vector& shrunk = expect(*this, inner_value(), J.rows());
    put(unit, q, state_.data());
    for (int i = 0; i < J.rows(); ++i) {
      const double along = std::abs(shrunk[i] - value_[i]) / kShrink;
      double* slopes = J.row(i) + q.coordinate;
      if (std::hypot(slopes[0], slopes[1], slopes[2]) < 1e-6 * along) drop_length(i, along, slopes);
    }
  }
  jacobian_.index();
}

// And such a row could never mend the rounding of its value.
const Vector& ChartFunction::snap(const Vector& value) {
  value_ = value;
  for (int i = 0; i < value.size() && constraint_->fits(value.size()); ++i) {
    const Interval limits = constraint_->limit(i);
    const double excess = limits.excess(value_[i]);
    if (excess != 0 && std::abs(excess) <= 64 * kEpsilon * length_slopes_[i])
      value_[i] = excess > 0 ? limits.upper : limits.lower;
  }
  return value_;
}

}  // namespace kalbound
