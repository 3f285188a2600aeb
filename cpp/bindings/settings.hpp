// What a filter keeps of its model from call to call. call.hpp has what lives for one.
#pragma once

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "constraint_list.hpp"
#include "kalbound/options.hpp"
#include "kalbound/varying_model.hpp"
#include "routine.hpp"

namespace kalbound::python {

inline constexpr std::array kMatrices{Part::kF, Part::kB, Part::kQ, Part::kH, Part::kR};

// A matrix, a function of the inputs that gives one, a function of the state, or nothing.
struct StoredPart {
  py::handle object;
  Series values;
  std::optional<Callback> callback;
  std::optional<Callback> of_state;  // Q(x) or R(x), for a call that does not pass its own x

  // From one of kalbound's Callbacks.
  void read_callback(py::handle given, Part part, int n);
};

struct InputNoise {
  py::handle name;
  std::string label;  // for messages
  py::handle covariance;
};
// From a dict, which keeps them alive.
std::vector<InputNoise> read_input_noise(py::handle noises);

// These never change. They borrow from the dict that they were read from.
struct Settings {
  // `given` maps F, B, Q, H, R, angles, input_noise and constraints to values. F and H may stand
  // for f and h.
  Settings(int size, const py::dict& given, const Options& options, bool takes_functions);

  // A stored matrix in full, or None if it is a function or its size is open.
  py::object matrix(const std::string& name) const;

  // The parts that are stored as arrays, without H and R unless they are for m entries.
  unsigned fitting(int m) const { return m == sensor_size ? fitting_sensor : arrays_but_sensor; }

  int n;
  Space space;
  bool is_nonlinear;
  bool looks_ahead;
  std::array<StoredPart, kMatrices.size()> parts;
  int sensor_size = -1;  // if it is known
  unsigned fitting_sensor = 0, arrays_but_sensor = 0;
  std::vector<int> angles;
  int angles_size = -1;           // of the sensor that they describe, if that is known
  bool has_other_sensor = false;  // than that one
  std::vector<InputNoise> input_noise;
  std::vector<Constraint> constraints;
  ConstraintCallbacks constraint_callbacks;
};

// The model as the last call left it, so that the next reads only what differs.
struct ModelCache {
  static constexpr unsigned kConstraints = 1U << VaryingModel::kParts;

  // Reads every stored matrix once, so that a fault shows where it was made.
  explicit ModelCache(const Settings& settings);

  // Null unless the model is ready as it is, for a call without keywords.
  const Model* plain(int m) {
    return is_plain && (m < 0 || m == model.model().R.size()) ? &model.model() : nullptr;
  }
  // The same for any call, which may be the routine's.
  EIGEN_ALWAYS_INLINE const Model* ready(const Keywords& keywords, Verb verb, int m) {
    if (keywords.count == 0) return plain(m);
    return routine.repeat(keywords, verb, m, model) ? &model.at(0, 0) : nullptr;
  }

  VaryingModel model;
  unsigned foreign = ~0U;  // the parts that are not the stored ones
  bool is_plain = false;
  Routine routine;
  std::array<Index, kMatrices.size()> known_diagonals{};  // see check_diagonal()
};

std::vector<int> read_angles(py::handle value);
inline const char* name_of(Part part) { return VaryingModel::kNames[static_cast<int>(part)]; }

}  // namespace kalbound::python
