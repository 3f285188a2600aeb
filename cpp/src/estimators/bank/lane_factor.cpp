#include "estimators/bank/lane_factor.hpp"

namespace kalbound {

void LaneFactor::assign(int size, const double* M, double stretch) {
  if (size != size_) {
    size_ = size;
    M_.resize(AnyLanes::place(size), 0.0);
    for (Buffer* vector : {&inverses_, &row_}) vector->resize(AnyLanes{size}.stride(), 0.0);
  }
  copy(AnyLanes{size * (size + 1) / 2}, M, M_.data());
  for (int i = 0; i < size && stretch != 1; ++i) put(i, i, entry(i, i) * stretch);
}

void LaneFactor::leave_out_missing(double* v) {
  for (int i = 0; i < size_; ++i) {
    const LanePack is_present = is_number(AnyLanes::at(v, i));
    if (bits(is_present) == kAllLanes) continue;
    AnyLanes::put(v, i, is_present & AnyLanes::at(v, i));
    for (int j = 0; j < i; ++j) put(i, j, is_present & entry(i, j));
    for (int j = i; j < size_; ++j) put(j, i, is_present & entry(j, i));
  }
}

LanePack LaneFactor::eliminate(double tolerance) {
  LanePack lost = 0.0;
  double* scaled = row_.data();  // a row of L D
  for (int i = 0; i < size_; ++i) {
    const LanePack diagonal = entry(i, i);
    LanePack left = diagonal;
    for (int j = 0; j < i; ++j) {
      LanePack value = entry(i, j);
      for (int k = 0; k < j; ++k) value = madd(-AnyLanes::at(scaled, k), entry(j, k), value);
      AnyLanes::put(scaled, j, value);
      const LanePack own = value * inverse_pivot(j);
      put(i, j, own);
      left = madd(-own, value, left);
      lost = lost | ((inverse_pivot(j) == 0.0) & !(value == 0.0));
    }
    const LanePack is_kept = max(diagonal * tolerance, 0.0) < left;
    lost = lost | unless(is_kept, !(abs(left) + abs(diagonal) == 0.0));
    put(i, i, is_kept & left);
    AnyLanes::put(inverses_.data(), i, is_kept & (1.0 / left));
  }
  return lost;
}

void LaneFactor::solve(double* v) const {
  for (int i = 1; i < size_; ++i) {
    LanePack value = AnyLanes::at(v, i);
    for (int j = 0; j < i; ++j) value = madd(-entry(i, j), AnyLanes::at(v, j), value);
    AnyLanes::put(v, i, value);
  }
}

}  // namespace kalbound
