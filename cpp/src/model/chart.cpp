#include "model/chart.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "linalg/shape.hpp"
#include "model/expect.hpp"

namespace kalbound {

Chart::Chart(const Space& space)
    : anchors_{space, Vector(space.size()), Vector(space.size()), false, Vector(space.dimension())},
      is_angle_(space.size(), 0),
      row_(space.dimension()),
      coordinates_(space.dimension()) {
  for (const int index : space.angles()) is_angle_[index] = 1;
}

const Model& Chart::open(const Model& model, const double* anchor, Needs needs) {
  move_to(anchor);
  anchors_.has_next = false;
  present_.given = &model;
  if (needs.moves) open_transition(present_, Role::kTransition);
  if (needs.measures) open_sensor(present_);
  open_constraints(present_);
  present_.flat.ahead.clear();
  const int given = static_cast<int>(model.ahead.size());
  for (int i = 0; i < std::min(needs.look_ahead, std::max(given, 1)); ++i) {
    Sheet& sheet = i < static_cast<int>(ahead_.size()) ? ahead_[i] : ahead_.emplace_back();
    sheet.given = given > 0 ? model.ahead[i] : &model;
    open_transition(sheet, Role::kAhead);
    open_constraints(sheet);
    present_.flat.ahead.push_back(&sheet.flat);
  }
  return present_.flat;
}

void Chart::move_to(const double* anchor) {
  copy_exactly(anchor, space().size(), anchors_.present.data());
}

void Chart::set_next_anchor(const double* state) {
  std::copy_n(state, space().size(), anchors_.next.data());
  anchors_.has_next = true;
  for (const int i : space().angles())
    anchors_.turns[space().coordinate(i)] = wrap_angle(state[i] - anchors_.present[i]);
}

void Chart::arrive() {
  if (anchors_.has_next) std::swap(anchors_.present, anchors_.next);
  anchors_.has_next = false;
}

// Makes `slot` stand for the function or else the matrix. With neither it is left empty.
ChartFunction* Chart::wrap(FunctionHolder& slot, FunctionHolder& spare, Role role,
                           Function* function, const Rows* matrix, const char* name) {
  if (function == nullptr && matrix == nullptr) {
    if (slot) spare = std::move(slot);
    return nullptr;
  }
  if (!slot) slot = std::move(spare);
  if (function != nullptr) function->serving(name, space().size());
  if (!slot || (function != nullptr ? slot->name() != function->name() : slot->name() != name))
    slot = FunctionHolder(std::make_unique<ChartFunction>(
        function != nullptr ? function->name() : name, role, anchors_));
  auto* own = static_cast<ChartFunction*>(slot.get());
  own->stand_for(function, matrix);
  return own;
}

void Chart::open_transition(Sheet& sheet, Role role) {
  const Model& model = *sheet.given;
  Model& flat = sheet.flat;
  const int n = space().size();
  if (!model.f) expect("F", model.F.matrix(), n, n);
  const Rows* matrix = space().has_quaternions() ? &model.F : nullptr;
  if (ChartFunction* f = wrap(flat.f, sheet.spare_f, role, model.f.get(), matrix, "f")) {
    f->set_model(model);
    flat.offset.resize(0);
    flat.input_gain.resize(0, 0);
  } else {
    flat.F = model.F;
    flat.offset = model.offset;
    flat.input_gain = model.input_gain;
  }
  if (role == Role::kAhead) return;
  if (wrap(flat.Q_of_x, sheet.spare_Q, Role::kPlain, model.Q_of_x.get(), nullptr, "Q") == nullptr)
    flat.Q.assign(model.Q);
  if (model.input_noise.size() + flat.input_noise.size() > 0)
    flat.input_noise.assign(model.input_noise);
}

void Chart::open_sensor(Sheet& sheet) {
  const Model& model = *sheet.given;
  Model& flat = sheet.flat;
  const int m = model.R.size();
  flat.R.assign(model.R);
  flat.angles = model.angles;
  wrap(flat.R_of_x, sheet.spare_R, Role::kPlain, model.R_of_x.get(), nullptr, "R");
  bool is_curved = static_cast<bool>(model.h);
  if (!model.h) {
    expect("H", model.H.matrix(), m, space().size());
    for (int i = 0; i < m; ++i) is_curved |= reads_quaternion(model.H.row(i));
    space().list_angles(model.H, flat.angles);
  }
  if (wrap(flat.h, sheet.spare_h, Role::kPlain, model.h.get(), is_curved ? &model.H : nullptr,
           "h") != nullptr)
    return;
  flat.H.edit().resize(m, space().dimension());
  for (int i = 0; i < m; ++i) compress(model.H.row(i), flat.H.edit().row(i));
  flat.H.index();
}

bool Chart::reads_quaternion(Row c) const {
  return std::any_of(c.columns, c.columns + c.count,
                     [this](int index) { return space().coordinate(index) < 0; });
}

// Of a row that reads none. `to` is padded.
void Chart::compress(Row c, double* to) const {
  fill_zero(AnySize{space().dimension()}, to);
  for (int e = 0; e < c.count; ++e) to[space().coordinate(c.columns[e])] = c.values[c.columns[e]];
}

}  // namespace kalbound
