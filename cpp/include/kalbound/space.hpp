// Which entries of the state are angles or quaternions.
//
// This is the one place that knows how to add a correction to a state and how to subtract two. The
// filter's Gaussian lives in *coordinates* about an *anchor* state. A quaternion q has three: the
// rotation vector delta in q = anchor * exp(delta / 2), plus kRotationOrigin. Any other entry is
// its own coordinate.
#pragma once

#include <array>
#include <vector>

#include "kalbound/detail/view.hpp"

namespace kalbound {

class Space {
 public:
  // The entry stays in (-pi, pi].
  Space& add_angle(int index);
  // Four entries from there are a unit Hamilton quaternion.
  Space& add_quaternion(int index, bool scalar_first = true);

  bool is_flat() const { return angles_.empty() && quaternions_.empty(); }
  bool has_quaternions() const { return !quaternions_.empty(); }
  // The rows of P, for a state of n entries.
  int dimension(int n) const { return n - static_cast<int>(quaternions_.size()); }

  // The rest is for the core, after fit().
  // Every solver judges rounding by the size of x, and a rotation rounds as numbers near one do.
  static constexpr double kRotationOrigin = 1;
  struct Quaternion {
    int index;                   // of its first entry
    int coordinate;              // its first
    std::array<int, 4> entries;  // w, x, y and z
  };
  // Entries that are their own coordinates, side by side.
  struct Run {
    int index, coordinate, count;
  };

  // Throws std::invalid_argument if the parts overlap, or lie beyond n entries.
  void fit(int n);
  int size() const { return static_cast<int>(coordinates_.size()); }
  int dimension() const { return dimension(size()); }
  const std::vector<int>& angles() const { return angles_; }
  const std::vector<Quaternion>& quaternions() const { return quaternions_; }
  const std::vector<Run>& runs() const { return runs_; }
  // -1 for an entry of a quaternion.
  int coordinate(int index) const { return coordinates_[index]; }

  // Whether c'x is a multiple of a sum or difference of angles, or of one.
  bool sums_angles(Row c) const;
  // Appends the rows of H that add or subtract angles alone, and so measure an angle.
  void list_angles(const Rows& H, std::vector<int>& rows) const;

  // Wraps the angles, and scales the quaternions to unit length. False if one of those is zero.
  bool normalize(double* state) const;
  // state = anchor (+) coordinates.
  void to_state(const double* anchor, const double* coordinates, double* state) const;
  // coordinates = state (-) anchor. Where whole turns leave a choice, it is the one nearest `near`.
  void to_coordinates(const double* anchor, const double* state, const double* near,
                      double* coordinates) const;
  // The same, with the state for its own anchor.
  void own_coordinates(const double* state, double* coordinates) const;
  // Adds whole turns to the angles among `coordinates`, to bring them nearest `near`.
  void turn_towards(const double* near, double* coordinates) const;

 private:
  std::vector<int> angles_;
  std::vector<Quaternion> quaternions_;
  std::vector<Run> runs_;
  std::vector<int> coordinates_;
};

// read_covariance() for P or Q, on n states. Its error says why fewer rows are due, if they are.
void read_state_covariance(const View& view, const char* name, int n, int dimension,
                           Covariance& out);

}  // namespace kalbound
