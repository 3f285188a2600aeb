#include "kalbound/varying_model.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "linalg/pack.hpp"

namespace kalbound {
namespace {

Extent extent_of(const Constraint& constraint) {
  Extent extent = constraint.rows.extent();
  for (const Series* series : {&constraint.lower, &constraint.upper, &constraint.variance})
    extent.include(series->extent());
  return extent;
}

}  // namespace

VaryingModel::VaryingModel(int n, Model model, const Space& space)
    : n_(n), dimension_(space.dimension(n)), model_(std::move(model)) {
  model_.constraints.fit(n);
}

void VaryingModel::set(Part part, const Series& values) {
  if (part == Part::kU && !values) model_.offset.resize(0);
  edit(part) = values;
}

void VaryingModel::set_constraints(std::vector<Constraint> constraints) {
  edit_constraints() = std::move(constraints);
  for (int index = 0; index < static_cast<int>(constraints_.size()); ++index) {
    FunctionHolder& own = constraints_[index].function;
    if (own) model_.constraints.nonlinear.push_back({std::move(own), {}, {}, index});
  }
}

std::vector<Constraint>& VaryingModel::edit_constraints() {
  model_.constraints.nonlinear.clear();
  loaded_ &= ~kConstraints;
  is_constant_ = false;
  return constraints_;
}

KALBOUND_INLINE void VaryingModel::read(Part part, const View& view) {
  const char* name = kNames[static_cast<int>(part)];
  reload(part);  // in case it is faulty
  switch (part) {
    case Part::kF:
      read_rows(view, name, n_, n_, model_.F);
      break;
    case Part::kB:
      read_matrix(view, name, n_, -1, B_);
      break;
    case Part::kQ:
      read_state_covariance(view, name, n_, dimension_, model_.Q);
      break;
    case Part::kH:
      read_rows(view, name, -1, n_, model_.H);
      if (m_ < 0) reload(Part::kR);
      break;
    case Part::kR:
      read_covariance(view, name, m_ >= 0 ? m_ : sensor_size(view), model_.R);
      break;
    case Part::kU:
      read_vector(view, name, B_.rows() > 0 ? B_.cols() : -1, u_);
      break;
  }
  loaded_ |= bit(part);
}

// Of a part that its formula has given before. False if it must be read as a whole.
KALBOUND_INLINE bool VaryingModel::refresh(Part part, Function& formula, Place place) {
  if (part == Part::kB) return formula.refresh(place, B_, false) != Function::Change::kUnknown;
  if (part == Part::kF || part == Part::kH) {
    Rows& rows = part == Part::kF ? model_.F : model_.H;
    const Function::Change change = formula.refresh(place, rows.edit(), false);
    if (change == Function::Change::kZeros) rows.index();
    return change != Function::Change::kUnknown;
  }
  Covariance& noise = part == Part::kQ ? model_.Q : model_.R;
  if (!noise.is_as_written()) return false;
  const Function::Change change = formula.refresh(place, noise.edit(), true);
  const char* name = kNames[static_cast<int>(part)];
  if (change == Function::Change::kDiagonal) noise.accept_diagonal(name);
  if (change > Function::Change::kDiagonal) noise.accept(name);
  return change != Function::Change::kUnknown;
}

// Returns whether the part varies.
KALBOUND_INLINE bool VaryingModel::load_part(Part part, Place place) {
  const Source& source = sources_[static_cast<int>(part)];
  if (source.values) {
    if (!source.values.extent().varies()) {
      read(part, source.values.first());
      constant_ |= bit(part);
      return false;
    }
    source.values.check(place, kNames[static_cast<int>(part)]);
    read(part, source.values.at(place));
    return true;
  }
  if (source.formula) {
    const bool was_loaded = is_loaded(part);
    reload(part);  // in case the inputs are faulty
    if (!(was_loaded && refresh(part, *source.formula, place)) &&
        (source.formula->take_inputs(place) || !was_loaded))
      read(part, source.formula->evaluate_array(nullptr));
    loaded_ |= bit(part);
    return source.formula->input_extent().varies();
  }
  Function* own = state_function(part);
  if (own == nullptr) return false;
  if (part == Part::kR && m_ >= 0) model_.R.edit().resize(m_, m_);
  own->take_inputs(place);
  return own->input_extent().varies();
}

KALBOUND_INLINE bool VaryingModel::load_parts(Place place) {
  bool varies = false;
  unsigned parts = used_ & ~constant_;
  // A number for R takes its size from H.
  if (m_ < 0 && (parts & bit(Part::kH)) != 0) parts |= used_ & bit(Part::kR);
  for (; parts != 0; parts &= parts - 1)
    varies |= load_part(static_cast<Part>(lowest_bit(parts)), place);
  return varies;
}

const Matrix& VaryingModel::load_B() {
  use(bit(Part::kB), -1);
  load_parts({});
  return B_;
}

const Model& VaryingModel::load(Place place) {
  if ((place.track | place.step) < 0) throw std::invalid_argument("a step or track is negative");
  bool varies = load_parts(place);
  if (sources_[static_cast<int>(Part::kU)].values) {
    if (B_.rows() == 0) throw std::invalid_argument("u needs B");
    model_.set_control(B_, u_);
  }
  if (!noisy_inputs_.empty()) varies |= load_input_noise(place);
  if ((loaded_ & kConstraints) == 0 || !model_.constraints.nonlinear.empty())
    varies |= load_constraints(place);
  if (!ahead_.empty()) model_.ahead.clear();
  for (VaryingModel& later : ahead_) {
    model_.ahead.push_back(&later.at(place.track, place.step));
    varies = true;  // a copy of this model must point at its own
  }
  is_constant_ = !varies;
  return model_;
}

// Where nobody has said how many entries a measurement has.
int VaryingModel::sensor_size(const View& R) const {
  if (R.ndim > 0) return checked_size(R.length(), "R");
  return std::max(model_.h ? model_.R.size() : model_.H.rows(), 1);
}

bool VaryingModel::load_input_noise(Place place) {
  int total = 0;
  bool varies = false;
  bool has_control = false;
  for (const NoisyInput& input : noisy_inputs_) {
    total += input.size;
    varies |= input.covariance.extent().varies();
    has_control |= input.is_control;
  }
  Covariance& U = model_.input_noise;
  const bool is_stale = varies || U.size() != total;
  if (is_stale) U.edit().reset(checked_size(total, "input_noise"), total);
  model_.input_gain.reset(has_control ? n_ : 0, has_control ? total : 0);
  int first = 0;
  for (const NoisyInput& input : noisy_inputs_) {
    if (is_stale) {
      input.covariance.check(place, input.name);
      try {
        read_covariance(input.covariance.at(place), input.name, input.size, block_);
      } catch (...) {
        U.edit().resize(0, 0);
        throw;
      }
      for (int i = 0; i < input.size; ++i)
        std::copy_n(block_.matrix().row(i), input.size, U.edit().row(first + i) + first);
    }
    for (int i = 0; i < n_ && input.is_control; ++i)
      std::copy_n(B_.row(i), std::min(input.size, B_.cols()), model_.input_gain.row(i) + first);
    first += input.size;
  }
  if (is_stale) U.trust();
  return varies;
}

bool VaryingModel::load_constraints(Place place) {
  bool varies = false;
  for (const NonlinearConstraint& constraint : model_.constraints.nonlinear) {
    constraint.function->take_inputs(place);
    varies |= constraint.function->input_extent().varies();
  }
  if ((loaded_ & kConstraints) != 0) return varies;
  model_.constraints.reset_linear(n_);
  model_.constraints.maps.clear();
  bool has_varying_limits = false;
  for (int index = 0; index < static_cast<int>(constraints_.size()); ++index) {
    model_.constraints.load(constraints_[index], index, place);
    has_varying_limits |= extent_of(constraints_[index]).varies();
  }
  if (!has_varying_limits) loaded_ |= kConstraints;
  return varies || has_varying_limits;
}

Extent VaryingModel::extent(Part part) const {
  if ((used_ & bit(part)) == 0) return {};
  const Function* own = function_of(part);
  return own != nullptr ? own->input_extent() : values(part).extent();
}

Extent VaryingModel::extent_of_constraints() const {
  Extent all;
  for (const Constraint& constraint : constraints_) all.include(extent_of(constraint));
  for (const NonlinearConstraint& constraint : model_.constraints.nonlinear)
    all.include(constraint.function->input_extent());
  return all;
}

Extent VaryingModel::extent_without(unsigned parts) const {
  Extent all = extent_of_constraints();
  for (unsigned others = used_ & ~parts; others != 0; others &= others - 1)
    all.include(extent(static_cast<Part>(lowest_bit(others))));
  for (const NoisyInput& input : noisy_inputs_) all.include(input.covariance.extent());
  for (const VaryingModel& later : ahead_) all.include(later.extent_without(0));
  return all;
}

}  // namespace kalbound
