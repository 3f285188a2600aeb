#include "estimators/bank/lane_limits.hpp"

namespace kalbound {
namespace {

// One end of a constraint's limits. A single value serves every row.
class End {
 public:
  End(const Series& series, const LanePlaces& places, double absent) : absent_(absent) {
    if (!series) return;
    from_ = places.in(series);
    varies_ = series.extent().varies_by_track();
    stride_ = series.first().length() > 1 ? series.first().strides[0] : 0;
  }
  KALBOUND_INLINE LanePack operator[](Index row) const {
    if (varies_) return LanePack::gather(from_.data(), row * stride_);
    return from_[0] != nullptr ? from_[0][row * stride_] : absent_;
  }

 private:
  LanePlaces::Pointers from_{};
  double absent_;
  bool varies_ = false;
  Index stride_ = 0;
};

}  // namespace

bool LaneLimits::prepare(const VaryingModel* own, const Constraints& constraints, Index step) {
  set_ = &constraints.hard;
  n_ = set_->dimension();
  const bool is_shared = own == nullptr || !own->extent_of_constraints().varies_by_track();
  list_ = is_shared ? nullptr : &own->constraints();
  rows_ = is_shared ? &set_->rows() : &own_rows_;
  has_bounds_ = set_->has_bounds();
  is_equality_.clear();
  if (!constraints.is_polyhedron() || (!is_shared && !prepare_own(step))) return false;
  for (Buffer* end : {&lower_, &upper_}) end->resize(AnyLanes{n_ + rows_->rows()}.stride());
  for (int id = 0; is_shared && id < set_->ids(); ++id) {
    AnyLanes::put(lower_.data(), id, set_->limits(id).lower);
    AnyLanes::put(upper_.data(), id, set_->limits(id).upper);
    if (id >= n_) is_equality_.push_back(static_cast<char>(set_->is_equality(id)));
  }
  equalities_.clear();
  for (int row = 0; row < rows_->rows(); ++row) {
    if (is_equality(row)) equalities_.push_back(row);
  }
  return true;
}

// A Polyhedron leaves out the rows that one track does not limit, so the list is read again. The
// first track says which rows are equalities.
bool LaneLimits::prepare_own(Index step) {
  const Place first{0, step};
  own_rows_.clear(n_);
  row_.resize(n_);
  for (const Constraint& constraint : *list_) {
    if (constraint.variance || constraint.rows.extent().varies_by_track()) return false;
    has_bounds_ |= constraint.kind == Constraint::Kind::kBounds;
    if (constraint.kind != Constraint::Kind::kRows) continue;
    const View matrix = constraint.rows.at(first);
    for (Index i = 0; i < matrix.shape[0]; ++i) {
      for (int j = 0; j < n_; ++j)
        row_[j] = matrix.data[i * matrix.strides[0] + j * matrix.strides[1]];
      own_rows_.append(row_.data());
      is_equality_.push_back(static_cast<char>(constraint.lower && constraint.upper &&
                                               constraint.lower.at(first).entry(i) ==
                                                   constraint.upper.at(first).entry(i)));
    }
  }
  return true;
}

LanePack LaneLimits::load_own(const LanePlaces& places) {
  double* lowest = lower_.data();
  double* highest = upper_.data();
  for (int j = 0; j < n_; ++j) {
    AnyLanes::put(lowest, j, -kInfinity);
    AnyLanes::put(highest, j, kInfinity);
  }
  LanePack trouble = 0.0;
  int id = n_;
  for (const Constraint& constraint : *list_) {
    const End from(constraint.lower, places, -kInfinity);
    const End to(constraint.upper, places, kInfinity);
    const bool is_bounds = constraint.kind == Constraint::Kind::kBounds;
    const Index count = is_bounds ? n_ : constraint.rows.first().shape[0];
    for (int i = 0; i < count; ++i) {
      LanePack least = from[i];
      LanePack most = to[i];
      trouble = trouble | !(0.0 <= most - least);  // NaN too, and two like infinities
      if (is_bounds) {
        least = max(least, lower(i));
        most = min(most, upper(i));
        trouble = trouble | (most < least);
      } else {
        trouble = trouble | (is_equality(id - n_) ? least < most : least == most);
      }
      AnyLanes::put(lowest, is_bounds ? i : id, least);
      AnyLanes::put(highest, is_bounds ? i : id++, most);
    }
  }
  return trouble;
}

bool LaneLimits::reads(int j) const {
  for (int i = 0; i < rows_->rows(); ++i) {
    if (rows_->matrix()(i, j) != 0) return true;
  }
  return list_ == nullptr && set_->limits(j).is_limited();
}

const Polyhedron& LaneLimits::of_track(Place place) {
  if (list_ == nullptr) return *set_;
  single_.reset(n_);
  for (int index = 0; index < static_cast<int>(list_->size()); ++index)
    single_.load((*list_)[index], index, place);
  return single_.hard;
}

}  // namespace kalbound
