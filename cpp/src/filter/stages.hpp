// The unconstrained stages of the pipeline: predict and update (the paper's sections 2 and 5).
//
// The linear, extended and unscented filters differ only in where F and H come from. The member
// templates are in stages_kernels.hpp.
#pragma once

#include <cmath>
#include <vector>

#include "filter/dense_stages.hpp"
#include "filter/gate.hpp"
#include "filter/unscented.hpp"
#include "kalbound/detail/snapshot.hpp"
#include "kalbound/model.hpp"
#include "kalbound/options.hpp"
#include "model/noise.hpp"

namespace kalbound {

// F and Q, or H and R. Valid until the stage or the model is next used.
struct LinearPart {
  const Rows& matrix;
  const Covariance& noise;
};

// Where `about` is not null, a nonlinear model is linearised there and not at the estimate.
class Stages {
 public:
  // A caller of whitened() needs every update made by rows.
  enum class Updates { kQuickest, kByRows };

  explicit Stages(const Options& options, Updates updates = Updates::kQuickest);

  template <class Shape>
  LinearPart predict(Shape shape, const Model& model, const Gaussian& from, Gaussian& to,
                     const double* about = nullptr);
  // z has model.R.size() entries, NaN where missing, and is null if all are.
  template <class Shape>
  Status update(Shape shape, const Model& model, const double* z, Gaussian& estimate,
                Observation& observation, const double* about = nullptr);
  // Linearises the sensor, and writes z minus the predicted measurement.
  template <class Shape>
  LinearPart innovate(Shape shape, const Model& model, const Gaussian& prior, const double* z,
                      Vector& innovation, const double* about = nullptr);

  // The same for any size, compiled once. This update leaves the estimate tidy.
  LinearPart predict(const Model& model, const Gaussian& from, Gaussian& to, const double* about);
  Status update(const Model& model, const double* z, Gaussian& estimate, Observation& observation,
                const double* about);
  LinearPart innovate(const Model& model, const Gaussian& prior, const double* z,
                      Vector& innovation);
  // The rows of the last such update, made independent.
  struct Whitened {
    const Matrix& H;
    const Vector& innovation;
    const Matrix& variances;  // on its diagonal
  };
  Whitened whitened(const Observation& observation) const {
    if (whitened_noise_ == nullptr) return {observation.H, observation.innovation, observation.R};
    return {whitened_.matrix(), whitened_innovation_, *whitened_noise_};
  }
  // Whether z measures anything. Throws std::invalid_argument for an infinite entry.
  static EIGEN_ALWAYS_INLINE bool has_any_entry(const double* z, int m) {
    bool has_any = false;
    for (int i = 0; z != nullptr && i < m; ++i) {
      if (std::abs(z[i]) < kInfinity) {
        has_any = true;
      } else if (std::isinf(z[i])) {
        throw_infinite(i);
      }
    }
    return has_any;
  }

 private:
  bool draws_points(const double* about) const {
    return about == nullptr && linearization_ == Options::Linearization::kUnscented;
  }
  [[noreturn]] static void throw_infinite(int entry);
  LinearPart linearize_transition(const Model& model, const Gaussian& from, const double* about,
                                  Vector& x);
  LinearPart linearize_sensor(const Model& model, const Gaussian& prior, const double* about,
                              Vector& predicted);
  void shift_from(const double* about, const Gaussian& estimate, const Rows& J, double sign,
                  Vector& y);
  template <class Shape>
  void propagate(Shape shape, const Gaussian& from, const LinearPart& transition, Gaussian& to);
  template <class Shape>
  void observe(Shape shape, const Model& model, const double* z, Gaussian& estimate,
               Observation& observation, const double* about);
  void iterate(const Model& model, const double* z, Gaussian& estimate, Observation& observation);
  static void shed_root(Gaussian& estimate, Observation& observation);
  IndependentRows decorrelate(const LinearPart& sensor, const Vector& innovation, const double* z);
  const Matrix& eliminated(const Covariance& R, const Vector& innovation);

  Options::Linearization linearization_;
  SigmaPoints sigma_points_;
  int iterations_;
  bool keeps_root_;
  Updates updates_;
  Gate gate_;
  Noise noise_;
  std::vector<int> angles_;  // among the coordinates
  UnscentedTransform unscented_transition_, unscented_sensor_;
  DenseStages dense_;
  Rows whitened_;
  const Matrix* whitened_noise_ = nullptr;
  Matrix present_;
  Vector point_, whitened_innovation_, scratch_, diagonal_;
};

}  // namespace kalbound
