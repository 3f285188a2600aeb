// Bounds and linear rows as the lanes see them. The rows are shared, and the limits need not be.
#pragma once

#include <vector>

#include "estimators/bank/lane_values.hpp"

namespace kalbound {

// Limits are numbered as in a Polyhedron: the n bounds, and then the rows.
class LaneLimits {
 public:
  // As in lane_parts.hpp. `constraints` are those of any one track.
  bool prepare(const VaryingModel* own, const Constraints& constraints, Index step);
  LanePack load(const LanePlaces& places) { return list_ == nullptr ? 0.0 : load_own(places); }

  bool is_empty() const { return !has_bounds_ && rows_->rows() == 0; }
  bool has_bounds() const { return has_bounds_; }
  const Rows& rows() const { return *rows_; }
  const std::vector<int>& equalities() const { return equalities_; }  // among the rows
  bool is_equality(int row) const { return is_equality_[row] != 0; }
  // Whether a row reads this entry of the state, or a bound that all tracks share.
  bool reads(int j) const;
  LanePack lower(int id) const { return AnyLanes::at(lower_.data(), id); }
  LanePack upper(int id) const { return AnyLanes::at(upper_.data(), id); }
  // For a track that is solved by itself. Valid until the next call.
  const Polyhedron& of_track(Place place);

 private:
  bool prepare_own(Index step);
  LanePack load_own(const LanePlaces& places);

  int n_ = 0;
  const Polyhedron* set_ = nullptr;
  const std::vector<Constraint>* list_ = nullptr;  // null if the limits are shared
  const Rows* rows_ = nullptr;
  bool has_bounds_ = false;
  std::vector<int> equalities_;
  std::vector<char> is_equality_;
  Buffer lower_, upper_;
  Rows own_rows_;
  Vector row_;
  Constraints single_;
};

}  // namespace kalbound
