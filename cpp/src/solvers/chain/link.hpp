// One step of a trajectory's problem, in departures d = x - reference:
//
//   d = F d_before + offset + w,  with w ~ N(0, U'U),
//
// with the evidence on d, and the limits on x. Solvers number those by `id`: the n bounds first,
// then the rows.
#pragma once

#include <cmath>
#include <vector>

#include "kalbound/detail/polyhedron.hpp"
#include "linalg/shape.hpp"

namespace kalbound {

// A limit that a solution rests on, which is a guess for the next.
struct Hint {
  int id;
  double multiplier;  // positive at the upper limit
};

class Link {
 public:
  // Padded vectors. The variances are those of the forward pass, and set the scale of tolerances.
  enum Part { kOffset, kReference, kLower, kUpper, kVariances, kMean, kShift, kState, kParts };
  // Padded squares: F', the upper triangular U, and the B and A of chain.hpp.
  enum Block { kTransition, kNoise, kRoot, kBack, kBlocks };
  static constexpr int kNone = -1;

  // c'd is measured. Here and below, `row` says where c is.
  struct Evidence {
    int row;
    int column;  // of its only entry, or kNone
    double value, deviation;
  };
  // c'd = 0. What rounding leaves of that is removed along a way w, with c'w = 1.
  struct Tie {
    int row, way;
    bool informs;  // false if the prediction obeys it already
  };
  // limits.lower <= c'x <= limits.upper.
  struct Limit {
    int row;
    Label label;  // a pull has a negative constraint
    Interval limits;
    double variance;  // zero if hard
  };
  // A limit that is held, as a measurement with little or no noise.
  struct Hold {
    int id;
    double side;        // +1 at the upper limit, -1 at the lower, 0 where they are one
    double multiplier;  // never of the wrong sign
    double wanted;      // the multiplier that would hold it exactly
    double limit, noise, innovation;
    int response;  // see responses.hpp
  };

  // Leaves the parts and blocks as they were, and no limits. `rows` is a guess.
  void reset(int n, int rows);
  // Takes the memory that `other` needs, and that for holding its limits.
  void reserve_like(const Link& other);
  template <class Shape>
  void set_transition(Shape shape, const Matrix& F) {
    double* transposed = block(shape, kTransition);
    for_rows(shape, [&](int i) {
      const double* row = F.data() + i * shape.stride();
      for_rows(shape, [&](int j) { transposed[j * shape.stride() + i] = row[j]; });
    });
  }
  // For a link that was made to follow `assumed`, where the reference before is another.
  void follow(const Link& before, const double* assumed);
  void set_bounds(const Polyhedron& set);
  void add_evidence(const double* c, double value, double variance);
  void add_tie(const double* c, const double* way, double scale, bool informs);
  void add_limit(const double* c, Interval own, double variance, Label label);
  // A cost of (c'x - value)^2 that belongs to the solver, and is no evidence. Add these last.
  void add_pull(const double* c, double value);
  // d becomes T d, after the evidence.
  void set_map(const Matrix& T);
  void remove_limits();
  // Moves the state to within the bounds.
  void clamp();
  // Where A' and then the covariance of what u_before leaves open are kept, for responses.cpp.
  int spread_place() {
    if (spread_ == kNone) make_room_for_spread();
    return spread_;
  }

  // Does nothing if there is no such limit, or it is held.
  void hold(int id, double side);
  void hold(const std::vector<Hint>& hints) {
    for (const Hint& hint : hints) hold(hint.id, std::copysign(1.0, hint.multiplier));
  }
  void list_hints(std::vector<Hint>& hints) const;

  int size() const { return n_; }
  int ids() const { return n_ + static_cast<int>(limits.size()); }
  Interval limits_of(int id) const {
    return id < n_ ? Interval{part(kLower)[id], part(kUpper)[id]} : limits[id - n_].limits;
  }
  double softness(int id) const { return id < n_ ? 0 : limits[id - n_].variance; }
  bool is_pull(int id) const { return id >= n_ && limits[id - n_].label.constraint < 0; }
  // c'v.
  double value(int id, const double* v) const {
    return id < n_ ? v[id] : dot(AnySize{n_}, at(limits[id - n_].row), v);
  }
  // sum(c_j^2 variances_j).
  double spread(int id, const double* variances) const {
    if (id < n_) return variances[id];
    const double* c = at(limits[id - n_].row);
    double total = 0;
    for (int j = 0; j < n_; ++j) total += c[j] * c[j] * variances[j];
    return total;
  }
  // The scale of the rounding error in c'x - limit.
  double terms(int id, double limit) const;

  double* at(int place) { return values_.data() + place; }
  const double* at(int place) const { return values_.data() + place; }
  double* part(Part which) { return part(AnySize{n_}, which); }
  const double* part(Part which) const { return at(which * padded(n_)); }
  double* block(Block which) { return part(kParts) + Index{which} * small_size(n_) * padded(n_); }
  // The same, where the size is a constant.
  template <class Shape>
  double* part(Shape shape, Part which) {
    return values_.data() + which * shape.stride();
  }
  template <class Shape>
  double* block(Shape shape, Block which) {
    return values_.data() + (kParts + which * shape.size()) * shape.stride();
  }

  std::vector<Evidence> evidence;
  std::vector<Tie> ties;
  std::vector<Limit> limits;
  std::vector<Hold> holds;    // by id
  std::vector<double> turns;  // the cosines and sines of each hold's rotations
  int map = kNone;            // where T' is

 private:
  int append(const double* c);
  void make_room_for_spread();

  Buffer values_;
  int n_ = 0;
  int used_ = 0;
  int spread_ = kNone;
};

}  // namespace kalbound
