// Factorisations of symmetric positive semidefinite matrices.
//
// Singular matrices are ordinary input. Every pivot is judged against its own diagonal entry, so
// that no result depends on the units of a coordinate.
#pragma once

#include <vector>

#include "kalbound/detail/storage.hpp"

namespace kalbound {

// A variance counts as zero once it is this fraction of the terms it was summed from.
inline constexpr double kRankTolerance = 1e-13;

// Below this fraction of its terms, a variance has lost digits that matter.
inline constexpr double kCancelled = 1e-3;

// Overwrites the upper triangle of M = L D L' with D L', without pivoting. A pivot that is lost in
// rounding becomes a row of zeros. `diagonal` is scratch space.
void eliminate(Matrix& M, Vector& diagonal);

// Whether M + shift diag(M) is positive definite, rows of zeros apart. Destroys M.
bool is_definite_when_shifted(Matrix& M, double shift);

// Rotates (a, b) to (length, 0), and the rows of n entries that go with them likewise. Returns the
// length.
double rotate(int n, double a, double b, double* with_a, double* with_b);

// B'B += row row', for an upper triangular B. Destroys `row`.
void absorb(Matrix& B, double* row);

// Root's pivoted factorisation, by Gram-Schmidt on the rows of M, which are the columns of a root.
// Returns the rows in the order taken, without those of which less than `negligible`
// sqrt(scale_ii) was left.
std::vector<int> orthogonalize(Matrix& M, double negligible, const Matrix& scale);

// M = B'B by Cholesky with diagonal pivoting, which reveals the rank.
class Root {
 public:
  void compute(const Matrix& M, double rank_tolerance = kRankTolerance) {
    compute(M, rank_tolerance, M);
  }
  // The same with pivots judged against the diagonal of `scale`, on which M was rounded.
  void compute(const Matrix& M, double rank_tolerance, const Matrix& scale);

  int rank() const { return static_cast<int>(pivots_.size()); }
  // Square. The rows from rank() on are zero.
  const Matrix& rows() const { return B_; }
  // The y with B'y = v on the pivot coordinates: exact for v in the range of M. y has rank()
  // entries.
  void whiten(const double* v, double* y) const;
  // How long, once whitened, the rounding of v's entries can be.
  double whitened_rounding(const double* v) const;
  // Replaces v by M^- v, for a symmetric generalised inverse M^-.
  void solve(double* v);

 private:
  Matrix B_;
  Vector remaining_;
  std::vector<int> pivots_;
};

// Drops the negative eigenvalues of the correlations, and keeps the variances.
void clip_eigenvalues(Matrix& M);

// S = H P H' + R.
void transform_covariance(const Matrix& H, const Matrix& P, const Matrix& R, Matrix& S);

// G = W^-1. Returns false if W is not positive definite.
bool invert_definite(const Matrix& W, Matrix& G);

}  // namespace kalbound
