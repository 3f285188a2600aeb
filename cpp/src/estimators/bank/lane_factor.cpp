#include "estimators/bank/lane_factor.hpp"

#include "kalbound/detail/covariance.hpp"

namespace kalbound {

template <bool IsCheck>
LanePack LaneFactor::run(int size, const double* M, const double* gaps, double tolerance) {
  if (size != size_) {
    size_ = size;
    factor_.resize(AnyLanes::place(size), 0.0);
    for (Buffer* vector : {&inverses_, &row_}) vector->resize(AnyLanes{size}.stride(), 0.0);
  }
  double* L = factor_.data();
  double* inverses = inverses_.data();
  double* scaled = row_.data();  // a row of L D
  const auto given = [&](int i, int j) KALBOUND_INLINE_LAMBDA {
    const LanePack value = AnyLanes::at(M + AnyLanes::place(i), j);
    if (IsCheck || gaps == nullptr) return value;
    return is_number(AnyLanes::at(gaps, i)) & (is_number(AnyLanes::at(gaps, j)) & value);
  };
  LanePack lost = 0.0;
  const auto eliminate = [&](int i) KALBOUND_INLINE_LAMBDA {
    const LanePack diagonal = given(i, i);
    LanePack left = IsCheck ? diagonal * (1 + kHarmless) : diagonal;
    for (int j = 0; j < i; ++j) {
      LanePack value = given(i, j);
      for (int k = 0; k < j; ++k)
        value = madd(-AnyLanes::at(scaled, k), AnyLanes::at(L + AnyLanes::place(j), k), value);
      const LanePack share = value * AnyLanes::at(inverses, j);
      AnyLanes::put(scaled, j, value);
      AnyLanes::put(L + AnyLanes::place(i), j, share);
      left = madd(-share, value, left);
      lost = lost | unless(value == 0.0, share == 0.0);
    }
    const LanePack is_kept = (IsCheck ? 0.0 : abs(diagonal) * tolerance) < left;
    lost = lost | unless(is_kept, !(abs(left) + abs(diagonal) == 0.0));
    AnyLanes::put(L + AnyLanes::place(i), i, is_kept & left);
    if (!IsCheck || i + 1 < size) AnyLanes::put(inverses, i, is_kept & (1.0 / left));
  };
  KALBOUND_UNROLL
  for (int i = 0; i < 4; ++i) {
    if (i < size) eliminate(i);
  }
  for (int i = 4; i < size; ++i) eliminate(i);
  return lost;
}

LanePack LaneFactor::compute(int size, const double* M, const double* gaps, double tolerance) {
  LanePack total = 0.0;
  for (int i = 0; gaps != nullptr && i < size; ++i) total = total + AnyLanes::at(gaps, i);
  return run<false>(size, M, any(!is_number(total)) ? gaps : nullptr, tolerance);
}

LanePack LaneFactor::check(int size, const double* M) { return run<true>(size, M, nullptr, 0); }

void LaneFactor::solve(double* v) const {
  for (int i = 0; i < size_; ++i) {
    LanePack value = is_number(AnyLanes::at(v, i)) & AnyLanes::at(v, i);
    for (int j = 0; j < i; ++j) value = madd(-entry(i, j), AnyLanes::at(v, j), value);
    AnyLanes::put(v, i, value);
  }
}

}  // namespace kalbound
