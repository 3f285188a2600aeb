#include "constraint_list.hpp"

#include <algorithm>
#include <utility>

namespace kalbound::python {
namespace {

// A single number stands for every row.
void assign_broadcast(Series& series, Array array, Index rows, const Axes& axes, const char* name) {
  const View own = array.unmarked();
  const bool is_single = own.ndim <= 1 && own.size() == 1;
  series.assign_vector(std::move(array), is_single ? 1 : rows, axes, name);
}

// A nonlinear constraint has as many rows as its limits say.
Index rows_of(const Array& array, const Axes& axes) {
  if (array.marks) return array.unmarked().unnested().length();
  const View& view = array.view;
  if (view.ndim == 0) return 1;
  const bool is_column = view.ndim == 2 && view.shape[1] == 1 && axes.count_leading(view, "") == 0;
  return view.shape[is_column ? 0 : view.ndim - 1];
}

}  // namespace

void ConstraintList::adopt(py::handle constraints, int n, const Axes& axes, Constraints& target) {
  static PyObject* const block_name = PyUnicode_InternFromString("_block");
  n_ = n;
  row_.resize(n);
  bindings_.clear();
  target.nonlinear.clear();
  blocks_.resize(PySequence_Fast_GET_SIZE(constraints.ptr()));
  for (int index = 0; index < static_cast<int>(blocks_.size()); ++index) {
    const py::handle constraint = PySequence_Fast_GET_ITEM(constraints.ptr(), index);
    const py::tuple description = constraint.attr(py::handle(block_name));
    try {
      adopt_block(description, axes, blocks_[index]);
    } catch (const std::invalid_argument& error) {
      throw std::invalid_argument("constraints[" + std::to_string(index) + "]: " + error.what());
    }
    if (blocks_[index].kind != Kind::kNonlinear) continue;
    bindings_.emplace_back().adopt(description[1].ptr(),
                                   "constraints[" + std::to_string(index) + "]", n);
    target.nonlinear.emplace_back().index = index;
  }
}

// The description is (kind, matrix or function, lower, upper, variance), with None for a part that
// is absent. Its constructor has checked the values.
void ConstraintList::adopt_block(py::handle description, const Axes& axes, Block& block) const {
  const auto part = [&](int position) {
    return py::handle(PyTuple_GET_ITEM(description.ptr(), position));
  };
  const Kind kind = block.kind = static_cast<Kind>(PyLong_AsLong(part(0).ptr()));
  const bool is_strict = kind == Kind::kEquality || kind == Kind::kInequality;
  block.rows = kind == Kind::kBounds ? n_ : 0;
  block.matrix.release();
  if (is_strict || kind == Kind::kRange) {
    const char* name = kind == Kind::kInequality ? "C" : "A";
    block.matrix.assign(read_argument(part(1), name), 2, axes, name);
    block.matrix.reshape(as_matrix(block.matrix.first(), name, -1, n_));
    const Index rows = block.matrix.first().shape[0];
    block.rows = static_cast<int>(std::min<Index>(rows, kMaxRows + 1));
  }
  const auto assign = [&](Series& series, int position, const char* name, bool broadcasts) {
    series.release();
    if (part(position).is_none()) return;
    Array array = read_argument(part(position), name);
    if (kind == Kind::kNonlinear)
      block.rows = std::max(block.rows, checked_size(rows_of(array, axes), name));
    if (broadcasts) return assign_broadcast(series, std::move(array), block.rows, axes, name);
    series.assign_vector(std::move(array), block.rows, axes, name);
  };
  assign(block.lower, 2, kind == Kind::kEquality ? "b" : "lower", !is_strict);
  assign(block.upper, 3, kind == Kind::kInequality ? "d" : "upper", !is_strict);
  assign(block.variance, 4, "variance", true);
}

void ConstraintList::drop_unbindable(const Inputs& inputs, Constraints& target) {
  for (auto i = static_cast<Index>(bindings_.size()) - 1; i >= 0; --i) {
    if (bindings_[i].has_required(inputs)) continue;
    bindings_.erase(bindings_.begin() + i);
    target.nonlinear.erase(target.nonlinear.begin() + i);
  }
}

void ConstraintList::bind(Inputs& inputs, const Axes& axes, Constraints& target) {
  for (std::size_t i = 0; i < bindings_.size(); ++i)
    bindings_[i].bind(inputs, axes, target.nonlinear[i].function);
}

void ConstraintList::load(const Inputs& inputs, Index track, Index step, bool is_first,
                          Constraints& target) {
  for (std::size_t i = 0; i < bindings_.size(); ++i) {
    bindings_[i].load(inputs, track, step, *target.nonlinear[i].function);
  }
  const auto has_varying = [](const Block& block) {
    return block.any_of([](const Series& series) { return series.varies(); });
  };
  if (!is_first && std::none_of(blocks_.begin(), blocks_.end(), has_varying)) return;
  target.reset_linear(n_);
  for (int index = 0; index < static_cast<int>(blocks_.size()); ++index)
    load_block(index, track, step, target);
}

void ConstraintList::load_block(int index, Index track, Index step, Constraints& target) {
  const Block& block = blocks_[index];
  const auto entry = [&](const Series& series, int row, double absent) {
    return series ? series.at(track, step).entry(row) : absent;
  };
  NonlinearConstraint* nonlinear = nullptr;
  for (NonlinearConstraint& candidate : target.nonlinear) {
    if (candidate.index != index) continue;
    nonlinear = &candidate;
    nonlinear->limits.clear();
    nonlinear->variances.clear();
  }
  for (int row = 0; row < block.rows; ++row) {
    const Interval limits{entry(block.lower, row, -kInfinity), entry(block.upper, row, kInfinity)};
    const double variance = entry(block.variance, row, 0);
    if (block.kind == Kind::kBounds) {
      target.add_bound(row, limits, index, variance);
    } else if (block.matrix) {
      const View matrix = block.matrix.at(track, step);
      for (int j = 0; j < n_; ++j)
        row_[j] = matrix.data[row * matrix.strides[0] + j * matrix.strides[1]];
      target.add_row(row_.data(), limits, {index, row, 0}, variance);
    } else if (nonlinear != nullptr) {
      nonlinear->limits.push_back(limits);
      nonlinear->variances.push_back(variance);
    }
  }
}

void ConstraintList::release() {
  blocks_.clear();
  bindings_.clear();
}

bool ConstraintList::varies() const {
  const auto test = [](const auto& part) { return part.varies(); };
  return std::any_of(bindings_.begin(), bindings_.end(), test) ||
         std::any_of(blocks_.begin(), blocks_.end(),
                     [&](const Block& block) { return block.any_of(test); });
}

bool ConstraintList::varies_by_track() const {
  const auto test = [](const auto& part) { return part.varies_by_track(); };
  return std::any_of(bindings_.begin(), bindings_.end(), test) ||
         std::any_of(blocks_.begin(), blocks_.end(),
                     [&](const Block& block) { return block.any_of(test); });
}

}  // namespace kalbound::python
