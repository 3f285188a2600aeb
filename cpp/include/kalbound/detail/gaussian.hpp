// An estimate and its covariance, with every operation that changes a covariance.
//
// In square-root form a factor B with P = B'B is the truth and P follows it. Only this class
// knows the difference, and it takes that form by itself where P could not hold the answer. The
// member templates are in src/filter/gaussian_kernels.hpp.
#pragma once

#include <cmath>
#include <vector>

#include "kalbound/detail/covariance.hpp"
#include "kalbound/detail/storage.hpp"

namespace kalbound {

// How well a measurement fitted the prediction.
struct Fit {
  double nis = 0;
  int count = 0;  // degrees of freedom: the entries that were present and not redundant
  // det S = determinant * exp(log_rest): a logarithm per row would cost more than the row.
  double determinant = 1;
  double log_rest = 0;
  bool needs_root = false;  // whether a row was too precise for the covariance form

  void add(double squared_residual, double variance) {
    nis += squared_residual;
    ++count;
    const double product = determinant * variance;
    if (product > 1e-200 && product < 1e200) {
      determinant = product;
    } else {
      log_rest += std::log(variance);
    }
  }
  double log_likelihood() const {
    constexpr double kLogTwoPi = 1.8378770664093454836;
    return count == 0 ? 0 : -0.5 * (nis + count * kLogTwoPi + log_rest + std::log(determinant));
  }
};

// Rows of z = H x + v whose noises are independent. A NaN innovation marks a missing row.
struct IndependentRows {
  const Rows& H;
  const double* innovation;
  const Matrix& variances;  // on its diagonal
  const double* z;          // only its magnitude, which sets the innovation's rounding error
};

class Gaussian;

// A part of a mixture.
struct Share {
  const Gaussian* part;
  double weight;
};

class Gaussian {
 public:
  Vector x;
  Matrix P;
  Matrix root;  // square-root form only
  // Only with quaternions: the state, of which x holds the coordinates. assign() leaves it alone.
  Vector anchor;

  Gaussian() = default;
  Gaussian(int n, bool square_root) { reset(n, square_root); }
  // Zero mean and covariance.
  void reset(int n, bool square_root);
  // Copies an estimate of the same size, and takes its form.
  void assign(const Gaussian& other);
  template <class Shape>
  void assign(Shape shape, const Gaussian& other);
  void set_covariance(const Covariance& covariance);
  // `other`, followed by independent states of zero mean.
  void extend(const Gaussian& other, const std::vector<double>& variances);
  // The leading states of `other`.
  void marginalize(Gaussian& other);
  // The mean and covariance of a mixture of others, whose heaviest part comes first. With
  // `keeps_roots` it takes square-root form if one of them has.
  void mix(const std::vector<Share>& shares, bool keeps_roots);

  int size() const { return x.size(); }
  const Vector& state() const { return anchor.size() > 0 ? anchor : x; }
  bool is_square_root() const { return root.rows() > 0; }
  void take_root();
  void drop_root() { root.resize(0, 0); }
  // In square-root form: whether P alone would hold every variance that the root does.
  bool is_well_conditioned();
  // The upper triangular B with P = B'B, with a row of zeros for each direction without variance.
  // If some direction has very little, this takes the square-root form.
  void cholesky(Matrix& B);

  // P = F from.P F' + Q. The mean is the caller's business.
  void propagate(const Gaussian& from, const Rows& F, const Covariance& Q);
  template <class Shape>
  void propagate(Shape shape, const Gaussian& from, const Rows& F, const Covariance& Q);
  // Does that again in square-root form, if a variance of `from` has been swamped.
  template <class Shape>
  void keep_precision(Shape shape, const Gaussian& from, const Rows& F, const Covariance& Q);
  // P += Q.
  void add(const Covariance& Q);
  // P += weight v v'.
  void add_outer(const double* v, double weight);
  void add_variance(int j, double variance);
  // The measurement update, a row at a time, in Joseph form.
  template <class Shape>
  Fit observe(Shape shape, const IndependentRows& rows);
  // P = (I - k u') P (I - k u')'.
  void deflate(const double* u, const double* k);
  // The update by a measurement of c'x with this innovation and noise, but for the gain k.
  void correct(const double* c, const double* k, double innovation, double noise);
  // P given a measurement of c'x with this noise, for a row that is far from flat. x stays.
  void condition(Row c, double noise);
  // P -= v v' for the first rows v, which must leave most of it. P stays exactly symmetric.
  void subtract_outers(const Matrix& rows, int count);
  // Whether a variance has mostly cancelled since `before`, with more than the fraction `least`
  // left.
  bool has_cancelled(const Matrix& before, double least = kEpsilon * kEpsilon) const;
  // Drops what is only the rounding of `before`, and may be indefinite. `factor` is scratch space.
  void make_semidefinite(const Matrix& before, Root& factor);
  // In square-root form: conditions on c'x = value if the root holds a variance there that P loses.
  void resolve(Row c, double value);
  // Makes P exactly symmetric and flushes subnormal numbers. Throws NumericalError on overflow.
  void tidy();
  template <class Shape>
  void tidy(Shape shape, bool with_mean = true);
  // The same for P alone: a constrained mean must stay as it is, to the last bit.
  void tidy_covariance();

 private:
  [[noreturn]] static void throw_overflow();
  double observe_with_care(const IndependentRows& rows, int i, double residual);
  double observe_perfect(Row h);
  void restore_ties(Row h);
  void propagate_root(const Matrix& from, const Rows& F, const Covariance& Q);
  void propagate_swamped(const Gaussian& from, const Rows& F, const Covariance& Q);
  double observe_in_root(Row h, double r);
  void check_redundant(Row h, double residual, double z) const;
  void note_deviations();
  void flush_cancelled(double fraction);
  void clear_coordinate(int j);
  void mix_roots(const std::vector<Share>& shares);
  void triangularize();
  void square();
  void repair_diagonal();

  Matrix scratch_;
  Vector spread_, gain_, residue_, shift_, deviations_, tie_;
  std::vector<int> columns_;
};

}  // namespace kalbound
