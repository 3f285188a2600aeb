#include "kalbound/space.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <string>

#include "kalbound/function.hpp"
#include "linalg/shape.hpp"
#include "model/quaternions.hpp"

namespace kalbound {
namespace {

// One that is unit to rounding stays as it is, so that normalising twice changes nothing.
bool normalize_quaternion(Rotation& q) {
  const double squared = q.squared_norm();
  if (std::abs(squared - 1) <= 4 * kEpsilon) return true;
  if (!(squared > 1e-200 && squared < 1e200)) {
    const double largest = std::max({std::abs(q.w), std::abs(q.x), std::abs(q.y), std::abs(q.z)});
    if (!(largest > 0 && largest < kInfinity)) return false;
    q = {q.w / largest, q.x / largest, q.y / largest, q.z / largest};
  }
  q = q.scaled(1 / std::sqrt(q.squared_norm()));
  return true;
}

}  // namespace

Space& Space::add_angle(int index) {
  angles_.push_back(index);
  return *this;
}

Space& Space::add_quaternion(int index, bool scalar_first) {
  const int i = std::min(index, kMaxSize * kMaxSize);  // fit() refuses it
  quaternions_.push_back(
      {index, 0,
       scalar_first ? std::array{i, i + 1, i + 2, i + 3} : std::array{i + 3, i, i + 1, i + 2}});
  return *this;
}

void Space::fit(int n) {
  std::vector<std::string> owners(n);
  const auto claim = [&](const char* kind, int index, int count) {
    const std::string name = kind + ("(" + std::to_string(index) + ")");
    if (index < 0 || index > n - count) {
      throw std::invalid_argument(
          name + " needs x to have at least " + std::to_string(Index{std::max(index, 0)} + count) +
          " entries and an index that is not negative, but x has " + std::to_string(n));
    }
    for (int i = index; i < index + count; ++i) {
      if (!owners[i].empty()) {
        throw std::invalid_argument(owners[i] + " and " + name + " overlap at entry " +
                                    std::to_string(i) + " of x. A quaternion takes four entries");
      }
      owners[i] = name;
    }
  };
  for (const int index : angles_) claim("Angle", index, 1);
  for (const Quaternion& q : quaternions_) claim("Quaternion", q.index, 4);

  std::sort(quaternions_.begin(), quaternions_.end(),
            [](const Quaternion& a, const Quaternion& b) { return a.index < b.index; });
  coordinates_.assign(n, -1);
  runs_.clear();
  Run run{0, 0, 0};
  const auto end_run = [&](int index) {
    run.count = index - run.index;
    for (int i = 0; i < run.count; ++i) coordinates_[run.index + i] = run.coordinate + i;
    if (run.count > 0) runs_.push_back(run);
  };
  for (Quaternion& q : quaternions_) {
    end_run(q.index);
    q.coordinate = run.coordinate + run.count;
    run = {q.index + 4, q.coordinate + 3, 0};
  }
  end_run(n);
}

bool Space::sums_angles(Row c) const {
  return c.count > 0 && std::all_of(c.columns, c.columns + c.count, [&](int index) {
           return std::find(angles_.begin(), angles_.end(), index) != angles_.end() &&
                  std::abs(c.values[index]) == std::abs(c.values[c.columns[0]]);
         });
}

void Space::list_angles(const Rows& H, std::vector<int>& rows) const {
  for (int i = 0; i < H.rows() && !angles_.empty(); ++i) {
    const Row c = H.row(i);
    if (sums_angles(c) && std::abs(c.values[c.columns[0]]) == 1) rows.push_back(i);
  }
}

bool Space::normalize(double* state) const {
  for (const int i : angles_) {
    const double wrapped = wrap_angle(state[i]);
    state[i] = wrapped == -kPi ? kPi : wrapped;
  }
  for (const Quaternion& q : quaternions_) {
    Rotation own = rotation_in(state, q);
    if (!normalize_quaternion(own)) return false;
    put(own, q, state);
  }
  return true;
}

void Space::to_state(const double* anchor, const double* coordinates, double* state) const {
  for (const Run& run : runs_)
    copy_exactly(coordinates + run.coordinate, run.count, state + run.index);
  for (const Quaternion& q : quaternions_) {
    const Triple delta = delta_in(coordinates, q);
    const Rotation base = rotation_in(anchor, q);
    put(squared_length(delta) == 0 ? base : base * Rotation::of(delta), q, state);
  }
}

void Space::own_coordinates(const double* state, double* coordinates) const {
  for (const Run& run : runs_)
    copy_exactly(state + run.index, run.count, coordinates + run.coordinate);
  for (const Quaternion& q : quaternions_) {
    for (int k = 0; k < 3; ++k) coordinates[q.coordinate + k] = kRotationOrigin;
  }
}

void Space::to_coordinates(const double* anchor, const double* state, const double* near,
                           double* coordinates) const {
  own_coordinates(state, coordinates);
  turn_towards(near, coordinates);
  for (const Quaternion& q : quaternions_) {
    const Rotation difference = rotation_in(anchor, q).conjugate() * rotation_in(state, q);
    const Triple delta = difference.vector(delta_in(near, q));
    for (int k = 0; k < 3; ++k) coordinates[q.coordinate + k] += delta[k];
  }
}

void Space::turn_towards(const double* near, double* coordinates) const {
  for (const int index : angles_) {
    const int j = coordinates_[index];
    const double gap = near[j] - coordinates[j];
    if (std::abs(gap) > kPi) coordinates[j] += 2 * kPi * std::rint(gap / (2 * kPi));
  }
}

void read_state_covariance(const View& view, const char* name, int n, int dimension,
                           Covariance& out) {
  if (dimension != n && view.ndim > 0 && view.length() != dimension) {
    const std::string rows = std::to_string(dimension);
    throw std::invalid_argument(std::string(name) + " must have shape (" + rows + ", " + rows +
                                "), (" + rows + ",) or (), got " + view.describe() + ": x has " +
                                std::to_string(n) +
                                " entries, and the error of a quaternion has three, not four");
  }
  read_covariance(view, name, dimension, out);
}

}  // namespace kalbound
