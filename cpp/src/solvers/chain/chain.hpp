// The most probable trajectory of a linear model that meets its limits.
//
// Given the evidence up to a link, its departure is d = mean + B'u for unit noises u. Plane
// rotations and reflections take those to the next link's, and leave
//
//   u_before = shift + A'u + (noises that nothing later depends on).
//
// So a sweep forwards and a substitution backwards give the optimum. Nothing is inverted, and A
// never magnifies an error. A limit that is held counts as a measurement with a noise of 1e-10
// deviations. Rows that repeat or contradict each other then need no care, and an active-set method
// on the multipliers (Lawson and Hanson, 1974) finds which to hold. docs/mathematics.md has more.
//
// The arithmetic is in sweeps.cpp, and responses.cpp has a quicker way for a few links.
#pragma once

#include <functional>
#include <vector>

#include "linalg/ring.hpp"
#include "solvers/chain/link.hpp"
#include "solvers/chain/responses.hpp"

namespace kalbound {

class Chain {
 public:
  // `links` is about how many there will be, after the origin.
  explicit Chain(Index links) : is_short_(links <= kShort) {}

  // One of the limits.
  struct Place {
    Index link;
    int id;
    double side;
  };

  // Puts link 0, the origin, at reference + mean + root'u. `mean` may be null for zero.
  void start(const Vector& reference, const Matrix& P, const Matrix& root, const double* mean);
  // After that, and not for a chain that slides.
  void bound_origin(const Polyhedron& set);
  // The caller resets it and fills it.
  Link& append();
  void truncate(Index count) { links_.truncate(count); }
  void remove_limits(Index link);
  // Link 1 becomes the origin, and its limits count no longer. Unless `root` is null, that becomes
  // its spread about its reference.
  void drop_origin(const Matrix* root);
  void reserve(Index count) { links_.reserve(count); }
  // Takes the memory for going on with as many links as there are, like the last.
  void reserve_for_sliding();

  Index size() const { return links_.size(); }
  Link& operator[](Index link) { return links_[link]; }
  const Link& operator[](Index link) const { return links_[link]; }

  // After a change to any link: finds each one's mean, root and variances without the limits.
  void follow_evidence();
  // Writes the covariance of each link after the origin, given all evidence and none of the limits.
  // They are dense, one after the other.
  void find_covariances(double* P);
  // Leaves each link's state, exactly within its bounds. It starts from the limits that are held.
  // False if no trajectory meets the limits: conflict() then has some that cannot all hold.
  bool solve();
  // The same with hard limits that give a little, which always has a solution.
  void compromise();
  const std::vector<Place>& conflict() const { return conflict_; }
  bool holds_any() const { return !holding_.empty(); }
  int sweeps() const { return sweeps_; }  // of the last solution

  // If set, it is called now and then during long work, and may throw.
  std::function<void()> poll;

 private:
  static constexpr Index kShort = 32;
  // The variance of a hard limit that is held, as a fraction of its row's.
  static constexpr double kHard = 1e-20, kHardest = 1e-26, kYielding = 1e-8;

  // The worst of a limit's violations at neighbouring links.
  struct Violation {
    Place place;
    Index reach;      // the earliest of those links
    double severity;  // in deviations
  };
  struct Search;

  // sweeps.cpp
  void sweep(Index end, double* leftovers);
  void substitute(bool is_final);

  // responses.cpp
  bool respond();

  // chain.cpp
  void restart(const Matrix& root);
  bool search();
  bool search_leniently();
  void touch(Index link) { stale_ = std::min(stale_, std::max<Index>(link, 1)); }
  void touch_holds(Index link) {
    if (sweeps_holds_) touch(link);
  }
  void set_sweeps_holds(bool sweeps);
  void solve_for_holds();
  template <class Shape>
  void inspect(Shape shape, Index index, Link& link);
  void set_hardness(double hardness);
  double noise_of(const Link& link, const Link::Hold& held) const;
  void check_limits(Index index, Link& link);
  void note(Index index, const Link& link, int id, double excess);
  void release(Index span);
  void hold_violated(bool only_worst);
  bool gives_way(const Link& link, const Link::Hold& held) const;
  bool any_gives_way() const;
  bool find_conflict();

  Ring<Link> links_;
  Index stale_ = 1;  // the first link whose sweep is out of date
  bool is_short_;
  bool bounds_origin_ = false;
  bool has_responses_ = false;  // of this solution
  bool sweeps_holds_ = false;   // if not, the sweeps are of the evidence alone
  double hardness_ = kHard;
  int sweeps_ = 0;
  bool is_lenient_ = false;
  Vector largest_;  // the square of each state's scale, at any link

  // What the last substitution found, from the last link to the first.
  std::vector<Index> holding_;
  std::vector<Violation> violations_;
  std::vector<Index> outside_;       // the links whose state is beyond a bound, if only by rounding
  std::vector<std::size_t> latest_;  // by id, among the violations
  double total_severity_ = 0;
  double worst_excess_ = 0;  // in tolerances
  bool has_wrong_sign_ = false;
  std::vector<Place> conflict_;

  Responses responses_;
  Matrix steps_;    // row j is one from column j on
  Buffer scratch_;  // of the kernels
};

// Notes what is wrong with a link's state and multipliers.
template <class Shape>
KALBOUND_INLINE void Chain::inspect(Shape shape, Index index, Link& link) {
  using P = typename Shape::Pack;
  unsigned outside = 0;
  for_packs(shape, [&](int at) {
    const auto part = [&](Link::Part which) { return P::load(link.part(shape, which) + at); };
    const P x = part(Link::kState);
    outside |= bits((x < part(Link::kLower)) | (part(Link::kUpper) < x))
               << (Shape::kSize > 0 ? at : 0);
  });
  if (!link.holds.empty()) {
    holding_.push_back(index);
    for (const Link::Hold& held : link.holds) {
      has_wrong_sign_ |= held.side * held.wanted < 0;
      if (held.id < Shape::kSize && held.id < shape.n) outside &= ~(1U << held.id);
    }
  }
  if (outside != 0 || !link.limits.empty()) check_limits(index, link);
}

}  // namespace kalbound
