#include "estimators/bank/lane_parts.hpp"

#include <algorithm>
#include <numeric>

namespace kalbound {
namespace {

bool differs_by_track(const VaryingModel* own, Part part) {
  return own != nullptr && own->extent(part).varies_by_track();
}

}  // namespace

bool LaneMap::prepare(const VaryingModel* own, Part part, const Function* function,
                      const Rows& matrix, int rows, int n) {
  is_function_ = function != nullptr;
  shared_ = nullptr;
  if (is_function_) {
    if (!values_.take(*function) || values_.states() != n || values_.shape().size() != rows)
      return false;
    rows_ = values_.jacobian();
    return true;
  }
  if (matrix.rows() != rows || matrix.cols() != n) return false;
  if (!differs_by_track(own, part)) {
    shared_ = &matrix;
    return true;
  }
  if (!values_.take(*own, part)) return false;
  rows_ = values_.as_matrix(n);
  return true;
}

bool LaneControl::prepare(const VaryingModel* own, const Vector& offset, int n) {
  offset_ = &offset;
  if (is_absent()) return true;
  is_shared_ = !differs_by_track(own, Part::kB) && !differs_by_track(own, Part::kU);
  return offset.size() == n && (is_shared_ || (B_.take(*own, Part::kB) && u_.take(*own, Part::kU)));
}

LanePack LaneControl::add_to(const LanePlaces& places, double* x) {
  const int n = offset_->size();
  if (is_shared_) {
    for (int i = 0; i < n; ++i) AnyLanes::put(x, i, AnyLanes::at(x, i) + (*offset_)[i]);
    return 0.0;
  }
  const LanePack trouble = B_.load(places, nullptr, false) | u_.load(places, nullptr, false);
  const auto size = static_cast<int>(u_.shape().size());
  for (int i = 0; i < n; ++i) {
    LanePack total = 0.0;
    for (int k = 0; k < size; ++k) total = madd(B_.at(i * size + k), u_.at(k), total);
    AnyLanes::put(x, i, AnyLanes::at(x, i) + total);
  }
  return trouble;
}

bool LaneNoise::prepare(const VaryingModel* own, Part part, const Function* of_state,
                        const Covariance& shared, int size, int n) {
  size_ = size;
  triangle_.resize(AnyLanes::place(size));
  variances_.resize(AnyLanes{size}.stride());
  is_shared_ = of_state == nullptr && !differs_by_track(own, part);
  if (of_state == nullptr && shared.size() != size) return false;
  if (is_shared_) {
    is_diagonal_ = shared.is_diagonal();
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j <= i; ++j)
        AnyLanes::put(triangle_.data() + AnyLanes::place(i), j, shared.matrix()(i, j));
      AnyLanes::put(variances_.data(), i, shared.matrix()(i, i));
    }
    return true;
  }
  if (of_state != nullptr ? !values_.take(*of_state) || values_.states() != n
                          : !values_.take(*own, part))
    return false;
  fill_zero(AnyLanes{size * (size + 1) / 2}, triangle_.data());
  pairs_.clear();
  const View& shape = values_.shape();
  if (shape.ndim != 2 || shape.shape[0] != size || shape.shape[1] != size) {
    diagonal_step_ = shape.ndim > 0 ? 1 : 0;
    return shape.ndim == 0 || (shape.is_vector() && shape.length() == size);
  }
  diagonal_step_ = size + 1;
  for (int i = 0; i < size; ++i) {
    for (int j = 0; j < i; ++j) {
      const Pair pair{i * size + j, j * size + i, i, j};
      if (!values_.is_always_zero(pair.lower) || !values_.is_always_zero(pair.upper))
        pairs_.push_back(pair);
    }
  }
  return true;
}

// It takes what Covariance::accept() would leave as it is, or only make symmetric.
LanePack LaneNoise::load_own(const LanePlaces& places, const double* x) {
  LanePack trouble = values_.load(places, x, false);
  double* triangle = triangle_.data();
  double* variances = variances_.data();
  LanePack least = 0.0;
  for (int i = 0; i < size_; ++i) {
    const LanePack variance = values_.at(i * diagonal_step_);
    least = min(least, variance);
    AnyLanes::put(variances, i, variance);
    AnyLanes::put(triangle + AnyLanes::place(i), i, variance);
  }
  LanePack is_coupled = 0.0;
  for (const Pair& pair : pairs_) {
    const LanePack lower = values_.at(pair.lower);
    const LanePack upper = values_.at(pair.upper);
    const LanePack mean = (lower + upper) * 0.5;
    AnyLanes::put(triangle + AnyLanes::place(pair.row), pair.column, mean);
    is_coupled = is_coupled | !(mean == 0.0);
    if (bits(lower == upper) == kAllLanes) continue;
    const LanePack scale =
        sqrt(AnyLanes::at(variances, pair.row)) * sqrt(AnyLanes::at(variances, pair.column));
    trouble = trouble | !(abs(lower - upper) <= scale * kHarmless);
  }
  trouble = trouble | (least < 0.0);
  is_diagonal_ = !any(is_coupled);
  if (is_diagonal_) return trouble;
  return trouble | factor_.check(size_, triangle);
}

// Each row may take on the columns of those before it.
void LaneWhitener::fit(const Rows& pattern) {
  const int m = pattern.rows();
  const int n = pattern.cols();
  fitted_ = pattern.pattern();
  Matrix& own = pattern_.edit();
  own.reset(m, n);
  for (int i = 0; i < m; ++i) {
    if (i > 0) std::copy_n(own.row(i - 1), n, own.row(i));
    const Row row = pattern.row(i);
    for (int e = 0; e < row.count; ++e) own(i, row.columns[e]) = 1;
  }
  pattern_.index();
  sources_.resize(static_cast<std::size_t>(m) * n);
  std::iota(sources_.begin(), sources_.end(), 0);
  entries_.resize(sources_.size() * kLanes, 0.0);
  for (Buffer* vector : {&variances_, &present_}) vector->resize(AnyLanes{m}.stride(), 0.0);
}

LanePack LaneWhitener::whiten(const LaneMap& H, const LaneNoise& R, int m, int n,
                              double* innovation) {
  const Rows& pattern = H.is_shared() ? H.shared() : *H.rows().pattern;
  if (pattern.pattern() != fitted_ || pattern_.rows() != m || pattern_.cols() != n) fit(pattern);
  double* present = present_.data();
  copy(AnyLanes{m}, innovation, present);
  const LanePack trouble = factor_.compute(m, R.triangle(), innovation, kRoutineNoise);
  factor_.solve(present);
  const auto entries_of = [&](int i) { return entries_.data() + AnyLanes{n}.stride() * i; };
  for (int i = 0; i < m; ++i) {
    const LanePack given = AnyLanes::at(innovation, i);
    AnyLanes::put(innovation, i, select(is_number(given), AnyLanes::at(present, i), given));
    AnyLanes::put(variances_.data(), i, factor_.pivot(i));
    double* row = entries_of(i);
    const Row all = pattern_.row(i);
    for (int e = 0; e < all.count; ++e) AnyLanes::put(row, all.columns[e], 0.0);
    const auto start_from = [row](const auto& h) {
      for (int e = 0; e < h.count; ++e) AnyLanes::put(row, h.columns[e], h.weight(h.columns[e]));
    };
    H.is_shared() ? start_from(H.shared().row(i)) : start_from(H.rows().row(i));
    for (int k = 0; k < i; ++k) {
      const Row earlier = pattern_.row(k);
      const LanePack share = -factor_.share(i, k);
      for (int e = 0; e < earlier.count; ++e) {
        const int j = earlier.columns[e];
        AnyLanes::put(row, j, madd(share, AnyLanes::at(entries_of(k), j), AnyLanes::at(row, j)));
      }
    }
  }
  return trouble;
}

}  // namespace kalbound
