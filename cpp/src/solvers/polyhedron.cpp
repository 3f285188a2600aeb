#include "kalbound/detail/polyhedron.hpp"

#include <algorithm>

#include "linalg/shape.hpp"

namespace kalbound {

void Polyhedron::reset(int n) {
  if (has_bounds_ || n != dimension()) {
    lower_.resize(n);
    upper_.resize(n);
    std::fill_n(lower_.data(), n, -kInfinity);
    std::fill_n(upper_.data(), n, kInfinity);
    lower_source_.resize(n);
    upper_source_.resize(n);
  }
  if (C_.rows() > 0 || C_.cols() != n) C_.clear(n);
  limits_.clear();
  labels_.clear();
  equalities_ = 0;
  has_bounds_ = false;
}

void Polyhedron::throw_bad_bound(int j) const {
  if (j < 0 || j >= dimension()) throw std::invalid_argument("a bound is on no entry of x");
  throw InfeasibleError({label(j, -1), label(j, 1)});
}

void Polyhedron::check_size(std::int64_t rows, int n) {
  if (rows > kMaxRows || (rows - 1) * n > kMaxRowEntries) {
    throw std::invalid_argument(
        "too many constraint rows: the limit is 100000 rows and 50 million entries, look-ahead "
        "included");
  }
}

void Polyhedron::add_row(const double* c, Interval limits, Label label) {
  check_size(C_.rows() + 1, dimension());
  C_.append(c);
  limits_.push_back(limits);
  labels_.push_back(label);
  equalities_ += static_cast<int>(is_equality(ids() - 1));
}

bool Polyhedron::contains(const double* x) const {
  using P = AnySize::Pack;
  P outside = 0.0;
  for_packs(AnySize{dimension()}, [&](int at) {
    const P value = P::load(x + at);
    outside =
        outside | (value < P::load(lower_.data() + at)) | (P::load(upper_.data() + at) < value);
  });
  if (any(outside)) return false;
  for (int i = 0; i < C_.rows(); ++i) {
    if (limits_[i].excess(C_.row(i).dot(x)) != 0) return false;
  }
  return true;
}

void Polyhedron::clamp(double* x) const {
  using P = AnySize::Pack;
  for_packs(AnySize{dimension()}, [&](int at) {
    const P value = P::load(x + at);
    const P lower = P::load(lower_.data() + at);
    const P upper = P::load(upper_.data() + at);
    select(value < lower, lower, select(upper < value, upper, value)).store(x + at);
  });
}

}  // namespace kalbound
