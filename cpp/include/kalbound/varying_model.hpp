// A model whose parts may differ from step to step, or from track to track.
//
//   VaryingModel varying(n, model);
//   varying.set(Part::kR, per_step(variances));
//   filter.step(varying.at(k), z);
//
// One Model is kept, and a part is read into it again only if it has changed.
#pragma once

#include <array>
#include <utility>
#include <vector>

#include "kalbound/model.hpp"
#include "kalbound/space.hpp"

namespace kalbound {

// Gives the model of each track at each step. One thread uses one source.
class ModelSource {
 public:
  ModelSource() = default;
  ModelSource(const ModelSource&) = default;
  ModelSource(ModelSource&&) = default;
  ModelSource& operator=(const ModelSource&) = default;
  ModelSource& operator=(ModelSource&&) = default;
  virtual ~ModelSource() = default;

  virtual bool varies_by_track() const = 0;
  virtual const Model& at(Index track, Index step) = 0;
};

enum class Part { kF, kB, kQ, kH, kR, kU };  // the last is the control u

class VaryingModel final : public ModelSource {
 public:
  static constexpr int kParts = 6;
  static constexpr std::array<const char*, kParts> kNames{"F", "B", "Q", "H", "R", "u"};

  // For n states. What is never set stays as it is in `model`.
  explicit VaryingModel(int n, Model model = {}, const Space& space = {});

  // For Q and R, a number stands for that times I, and a vector for the diagonal.
  void set(Part part, const Series& values);
  // These replace the model's own.
  void set_constraints(std::vector<Constraint> constraints);

  // Valid until the next call. Throws std::invalid_argument for a faulty or missing value.
  const Model& at(Index step) { return at(0, step); }
  const Model& at(Index track, Index step) override {
    return is_constant_ ? model_ : load({track, step});
  }
  bool varies_by_track() const override { return extent_without(0).varies_by_track(); }

  // The rest is for callers that give other parts to each call, as the Python bindings do.
  static constexpr unsigned bit(Part part) { return 1U << static_cast<unsigned>(part); }
  // Reads only the parts with these bits from now on, for a measurement of m entries (or -1).
  void use(unsigned parts, int m) {
    used_ = parts;
    if (m >= 0 && std::exchange(m_, m) != m) reload(Part::kR);
    is_constant_ = false;
  }
  void expect_other_inputs() { is_constant_ = false; }
  // As set(), for writing the series in place.
  Series& edit(Part part) {
    Source& source = sources_[static_cast<int>(part)];
    if (source.formula) source.formula = {};
    if (state_function(part) != nullptr) function(part, true) = {};
    reload(part);
    is_constant_ = false;
    return source.values;
  }
  const Series& values(Part part) const { return sources_[static_cast<int>(part)].values; }
  // The function that gives the part from its inputs alone, or else the one of the state.
  FunctionHolder& function(Part part, bool takes_state) {
    if (!takes_state) return sources_[static_cast<int>(part)].formula;
    if (part == Part::kQ || part == Part::kR)
      return part == Part::kQ ? model_.Q_of_x : model_.R_of_x;
    return part == Part::kF ? model_.f : model_.h;
  }
  // Either of those, or null.
  const Function* function_of(Part part) const {
    const Function* formula = sources_[static_cast<int>(part)].formula.get();
    return formula != nullptr ? formula : state_function(part);
  }
  // Of a part that is in use, of the constraints, and of all but the parts with these bits.
  Extent extent(Part part) const;
  Extent extent_of_constraints() const;
  Extent extent_without(unsigned parts) const;
  const std::vector<Constraint>& constraints() const { return constraints_; }
  // Call after replacing a function.
  void reload(Part part) {
    loaded_ &= ~bit(part);
    constant_ &= ~bit(part);
  }
  bool is_loaded(Part part) const { return (loaded_ & bit(part)) != 0; }
  // The functions of these go straight to model().constraints.nonlinear.
  std::vector<Constraint>& edit_constraints();
  // The blocks of Model::input_noise: first those of f's inputs, in their order.
  struct NoisyInput {
    const char* name;
    Series covariance;
    int size;
    bool is_control;  // B carries it
  };
  std::vector<NoisyInput>& edit_input_noise() {
    model_.input_noise.edit().resize(0, 0);
    is_constant_ = false;
    return noisy_inputs_;
  }
  bool has_input_noise() const { return !noisy_inputs_.empty(); }
  // For Model::ahead.
  void add_ahead(VaryingModel later) { ahead_.push_back(std::move(later)); }
  void forget_ahead() {
    if (!ahead_.empty()) ahead_.clear();
    model_.ahead.clear();
  }
  // As last loaded.
  Model& model() { return model_; }
  // At the first place. Call use() afterwards.
  const Matrix& load_B();

 private:
  static constexpr unsigned kConstraints = 1U << kParts;

  struct Source {
    Series values;
    FunctionHolder formula;
  };

  const Model& load(Place place);
  bool load_parts(Place place);
  bool load_part(Part part, Place place);
  bool refresh(Part part, Function& formula, Place place);
  void read(Part part, const View& view);
  bool load_constraints(Place place);
  bool load_input_noise(Place place);
  int sensor_size(const View& R) const;
  Function* state_function(Part part) const {
    switch (part) {
      case Part::kF:
        return model_.f.get();
      case Part::kQ:
        return model_.Q_of_x.get();
      case Part::kH:
        return model_.h.get();
      case Part::kR:
        return model_.R_of_x.get();
      default:
        return nullptr;
    }
  }

  int n_;
  int dimension_;
  int m_ = -1;
  Model model_;
  std::array<Source, kParts> sources_;
  std::vector<Constraint> constraints_;
  std::vector<VaryingModel> ahead_;
  std::vector<NoisyInput> noisy_inputs_;
  Covariance block_;
  Matrix B_;
  Vector u_;
  // Sets of parts. Those that are loaded have, in model_, the value of the last place.
  unsigned used_ = kConstraints - 1, loaded_ = kConstraints;
  unsigned constant_ = 0;     // loaded, from one array for all places
  bool is_constant_ = false;  // and loaded
};

}  // namespace kalbound
