// One call of a filter: from its last snapshot to the next. Holds nothing but scratch space.
#pragma once

#include <memory>

#include "filter/constrainer.hpp"
#include "filter/stages.hpp"
#include "kalbound/filter.hpp"
#include "model/chart.hpp"

namespace kalbound {

// `next` comes with its record cleared. After an exception it is undefined, and so is the pipeline.
class Pipeline {
 public:
  explicit Pipeline(const Options& options);

  void advance(Verb verb, const Model& model, const double* z, const Snapshot& last,
               Snapshot& next);
  void start(const Model& given, const Vector* x, const Covariance* P, const Snapshot& last,
             Snapshot& next, bool projects_P = false);

 private:
  void advance_flat(Verb verb, const Model& model, const double* z, const Snapshot& last,
                    Snapshot& next);
  void advance_in_chart(Verb verb, const Model& model, const double* z, const Snapshot& last,
                        Snapshot& next);
  void centre_chart(Snapshot& next, Gaussian* prior);
  void leave_chart(Snapshot& next);
  template <class Shape>
  void advance(Shape shape, Verb verb, const Model& model, const double* z, const Snapshot& last,
               Snapshot& next);
  void constrain_prediction(const Model& model, const LinearPart& transition, const Snapshot& last,
                            Snapshot& next);
  const double* coordinates_of(const Gaussian& earlier, const Gaussian& near);
  template <class Shape>
  void constrain(Shape shape, Task& task, bool feedback, const Snapshot& last, Snapshot& next);

  Options options_;
  std::unique_ptr<Chart> chart_;  // null in a flat space
  Vector start_, previous_;
  Stages stages_;
  Constrainer constrainer_;
  Gaussian without_noise_;  // the prediction, for prediction="transition"
  Covariance no_noise_;
};

}  // namespace kalbound
