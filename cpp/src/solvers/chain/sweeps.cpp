// The arithmetic of a chain, for the limits that it holds.
#include <algorithm>
#include <array>
#include <cmath>

#include "solvers/chain/chain.hpp"
#include "solvers/chain/products.hpp"

namespace kalbound {
namespace {

// A smaller variance is none: its terms are about to underflow.
constexpr double kUnderflow = 1e-280;

// Three squares and four vectors. With a fixed size they are on the stack, where nothing can alias
// them.
template <class Shape>
class Workspace {
 public:
  Workspace(Shape shape, double* shared)
      : shape_(shape), shared_(shared) {}  // NOLINT(*-member-init)

  KALBOUND_INLINE double* vector(int which) {
    return (Shape::kSize > 0 ? own_.data() : shared_) + which * shape_.stride();
  }
  KALBOUND_INLINE double* square(int which) { return vector(4 + which * shape_.size()); }

 private:
  alignas(32) std::array<double, (3 * Shape::kSize + 4) * padded(Shape::kSize) + 1> own_;
  Shape shape_;
  double* shared_;
};

template <class Shape>
class Kernels {
 public:
  Kernels(Shape shape, const Matrix& steps, Buffer& scratch)
      : shape_(shape), steps_(steps.data()), work_(shape, scratch.data()) {}

  // `leftover` is null, or receives a dense root of the noises that nothing later depends on.
  KALBOUND_INLINE void predict(Link& before, Link& link, double* leftover) {
    const double* F = link.block(shape_, Link::kTransition);
    double* X = work_.square(0);
    double* C = work_.square(1);
    multiply_squares(shape_, before.block(shape_, Link::kRoot), F, X);
    add_product(shape_, before.part(shape_, Link::kMean), F, link.part(shape_, Link::kOffset),
                link.part(shape_, Link::kMean));
    fill_zero(shape_, link.part(shape_, Link::kShift));
    set_identity(C);
    reflect<true>(link.block(shape_, Link::kNoise), X, C, link.block(shape_, Link::kRoot),
                  link.block(shape_, Link::kBack));
    for (int i = 0; leftover != nullptr && i < shape_.n; ++i)
      std::copy_n(row(C, i), shape_.n, leftover + Index{i} * shape_.n);
  }

  KALBOUND_INLINE void restore_origin(Link& origin) {
    copy(shape_, origin.part(shape_, Link::kOffset), origin.part(shape_, Link::kMean));
    for_rows(shape_, [&](int i) {
      copy(shape_, row(origin.block(shape_, Link::kNoise), i),
           row(origin.block(shape_, Link::kRoot), i));
    });
  }

  KALBOUND_INLINE void take_evidence(Link& link) {
    if (!link.ties.empty()) take_ties(link);
    for (const Link::Evidence& evidence : link.evidence) {
      const double predicted = find_slopes(link, link.at(evidence.row), evidence.column);
      rotate<false>(link, evidence.value - predicted, evidence.deviation, nullptr);
    }
    if (link.map != Link::kNone) apply_map(link);
    if (!link.ties.empty()) clear_known(link);
  }

  KALBOUND_INLINE void take_hold(Link& link, Link::Hold& held, double* turns) {
    const double* reference = link.part(shape_, Link::kReference);
    double residual = 0;
    if (held.id < shape_.n) {
      const double* B = link.block(shape_, Link::kRoot) + held.id;
      for_rows(shape_, [&](int i) { slopes()[i] = *row(B, i); });
      residual = (held.limit - reference[held.id]) - link.part(shape_, Link::kMean)[held.id];
    } else {
      const double* c = link.at(link.limits[held.id - shape_.n].row);
      residual = (held.limit - dot(shape_, c, reference)) - find_slopes(link, c, Link::kNone);
    }
    held.innovation = rotate<true>(link, residual, std::sqrt(held.noise), turns);
  }

  // For responses.cpp, after the evidence.
  KALBOUND_INLINE void keep_spread(Link& link) {
    double* forward = link.at(link.spread_place());
    double* open = forward + shape_.stride() * shape_.stride();
    const double* C = work_.square(1);
    square(shape_, C, open);
    for_rows(shape_, [&](int j) KALBOUND_INLINE_LAMBDA {
      copy(shape_, row(link.block(shape_, Link::kBack), j), row(forward, j));
    });
    for (int j = shape_.size(); j < shape_.stride(); ++j) fill_zero(shape_, row(forward, j));
    transposed(shape_, forward);
  }

  // Writes the state for these unit noises, and replaces them by those of the link before.
  KALBOUND_INLINE void substitute(Link& link, double* u, bool with_holds) {
    double* x = link.part(shape_, Link::kState);
    add_product(shape_, u, link.block(shape_, Link::kRoot), link.part(shape_, Link::kMean), x);
    add_scaled(shape_, 1.0, link.part(shape_, Link::kReference), x);
    if (with_holds && !link.holds.empty()) undo_holds(link, u);
    add_product(shape_, u, link.block(shape_, Link::kBack), link.part(shape_, Link::kShift),
                work_.vector(0));
    copy(shape_, work_.vector(0), u);
  }
  KALBOUND_INLINE double* start_substitution() {
    fill_zero(shape_, work_.vector(1));
    return work_.vector(1);
  }

  // S is a root of the covariance of a link's unit noises, and becomes that of the link before. P
  // comes as what predict() left over, and becomes (S B)'(S B).
  KALBOUND_INLINE void find_covariance(Link& link, double* S, double* P) {
    double* X = work_.square(0);
    double* Y = work_.square(1);
    double* leftover = work_.square(2);
    const int n = shape_.n;
    for_rows(shape_, [&](int i) { fill_zero(shape_, row(leftover, i)); });
    for (int i = 0; i < n; ++i) std::copy_n(P + Index{i} * n, n, row(leftover, i));
    multiply_squares(shape_, S, link.block(shape_, Link::kRoot), Y);
    square(shape_, Y, X);
    for (int j = 0; j < n; ++j) copy_exactly(row(X, j), n, P + Index{j} * n);
    multiply_squares(shape_, S, link.block(shape_, Link::kBack), X);
    for_rows(shape_, [&](int i) { fill_zero(shape_, row(S, i)); });
    for (double* rows : {leftover, X}) reflect<false>(S, rows, nullptr, S, nullptr);
  }

 private:
  template <class Number>
  KALBOUND_INLINE Number* row(Number* M, int i) const {
    return M + i * shape_.stride();
  }
  KALBOUND_INLINE double* slopes() { return work_.vector(2); }

  KALBOUND_INLINE void set_identity(double* C) {
    for_rows(shape_, [&](int i) KALBOUND_INLINE_LAMBDA {
      copy(shape_, row(steps_, i), row(C, i));
      if (i + 1 < shape_.size()) add_scaled(shape_, -1.0, row(steps_, i + 1), row(C, i));
    });
  }

  // Householder's reflections take [U 0; X C] to [B A; 0 C], for an upper triangular U. With U's
  // row as the pivot, a row of X that is far smaller than the others keeps its own digits.
  template <bool HasCompanion>
  KALBOUND_INLINE void reflect(const double* U, double* X, double* C, double* B, double* A) {
    double* g = slopes();
    double* own = work_.vector(0);
    double* companion = work_.vector(1);
    for_rows(shape_, [&](int j) KALBOUND_INLINE_LAMBDA {
      std::array<double, 2> squares{};
      for_rows(shape_, [&](int i) KALBOUND_INLINE_LAMBDA {
        g[i] = row(X, i)[j];
        squares[i & 1] += g[i] * g[i];
      });
      const double variance = squares[0] + squares[1];
      if (!(variance > kUnderflow)) {
        copy(shape_, row(U, j), row(B, j));
        if constexpr (HasCompanion) fill_zero(shape_, row(A, j));
        return;
      }
      const double pivot = row(U, j)[j];
      const double length = std::sqrt(pivot * pivot + variance);
      const Entries inverse = 1 / length;
      const Entries share = -1 / (pivot * pivot + variance + pivot * length);
      add_product(shape_, g, X, nullptr, own);
      if constexpr (HasCompanion) add_product(shape_, g, C, nullptr, companion);
      for_packs(shape_, [&](int at) KALBOUND_INLINE_LAMBDA {
        const Entries noise = Entries::load(row(U, j) + at);
        const Entries total = madd(Entries(pivot), noise,
                                   Entries::load(own + at) * Entries::load(row(steps_, j) + at));
        (total * inverse).store(row(B, j) + at);
        (madd(Entries(length), noise, total) * share).store(own + at);
        if constexpr (HasCompanion) {
          (Entries::load(companion + at) * inverse).store(row(A, j) + at);
          (Entries::load(companion + at) * share).store(companion + at);
        }
      });
      for_rows(shape_, [&](int i) KALBOUND_INLINE_LAMBDA {
        if (Shape::kSize == 0 && g[i] == 0) return;
        add_scaled(shape_, g[i], own, row(X, i));
        if constexpr (HasCompanion) add_scaled(shape_, g[i], companion, row(C, i));
      });
    });
  }

  // Leaves B c in slopes(), and returns c'mean.
  KALBOUND_INLINE double find_slopes(Link& link, const double* c, int column) {
    const double* B = link.block(shape_, Link::kRoot);
    const double* mean = link.part(shape_, Link::kMean);
    if (column != Link::kNone) {
      for_rows(shape_, [&](int i) { slopes()[i] = c[column] * row(B, i)[column]; });
      return c[column] * mean[column];
    }
    for_rows(shape_, [&](int i) { slopes()[i] = dot(shape_, c, row(B, i)); });
    return dot(shape_, c, mean);
  }

  // Rotates [deviation 0; slopes B] to [length k'; 0 B], which conditions on the row. Returns the
  // innovation, in its own deviations. A hold leaves A alone, and lists its rotations instead.
  template <bool IsHold>
  KALBOUND_INLINE double rotate(Link& link, double residual, double deviation, double* turns) {
    double* B = link.block(shape_, Link::kRoot);
    double* A = link.block(shape_, Link::kBack);
    double* gain = work_.vector(0);
    double* back_gain = work_.vector(1);
    fill_zero(shape_, gain);
    if constexpr (!IsHold) fill_zero(shape_, back_gain);
    double variance = deviation * deviation;
    double length = deviation;
    const auto turn = [&](Entries cosine, Entries sine, double* pivot, double* own) {
      for_packs(shape_, [&](int at) {
        const Entries first = Entries::load(pivot + at);
        const Entries second = Entries::load(own + at);
        madd(cosine, first, sine * second).store(pivot + at);
        madd(-sine, first, cosine * second).store(own + at);
      });
    };
    for_rows(shape_, [&](int from_last) KALBOUND_INLINE_LAMBDA {
      const int i = shape_.size() - 1 - from_last;
      const double slope = slopes()[i];
      double cosine = 1;
      double sine = 0;
      if (slope * slope > kUnderflow) {
        variance += slope * slope;
        const double longer = std::sqrt(variance);
        const double inverse = 1 / longer;
        cosine = length * inverse;
        sine = slope * inverse;
        length = longer;
        turn(cosine, sine, gain, row(B, i));
        if constexpr (!IsHold) turn(cosine, sine, back_gain, row(A, i));
      }
      if constexpr (IsHold) {
        turns[Index{2} * i] = cosine;
        turns[Index{2} * i + 1] = sine;
      }
    });
    const double innovation = length > 0 ? residual / length : 0;
    add_scaled(shape_, innovation, gain, link.part(shape_, Link::kMean));
    if constexpr (!IsHold)
      add_scaled(shape_, innovation, back_gain, link.part(shape_, Link::kShift));
    return innovation;
  }

  // What the rotations leave for the hold's own noise gives its multiplier.
  KALBOUND_INLINE void undo_holds(Link& link, double* u) {
    const double* turns = link.turns.data() + link.holds.size() * 2 * shape_.size();
    for (auto held = link.holds.rbegin(); held != link.holds.rend(); ++held) {
      turns -= Index{2} * shape_.size();
      double own = held->innovation;
      for_rows(shape_, [&](int i) KALBOUND_INLINE_LAMBDA {
        const double cosine = turns[Index{2} * i];
        const double sine = turns[Index{2} * i + 1];
        const double other = u[i];
        u[i] = sine * own + cosine * other;
        own = cosine * own - sine * other;
      });
      held->wanted = -own / std::sqrt(held->noise);
    }
  }

  KALBOUND_INLINE void take_ties(Link& link) {
    for (const Link::Tie& tie : link.ties) {
      if (tie.informs)
        rotate<false>(link, -find_slopes(link, link.at(tie.row), Link::kNone), 0, nullptr);
    }
    for (const Link::Tie& tie : link.ties) {
      const double* way = link.at(tie.way);
      const double left = find_slopes(link, link.at(tie.row), Link::kNone);
      add_scaled(shape_, -left, way, link.part(shape_, Link::kMean));
      for_rows(shape_, [&](int i) {
        add_scaled(shape_, -slopes()[i], way, row(link.block(shape_, Link::kRoot), i));
      });
    }
  }

  // Of a state that the ties leave no variance, rounding must not pass for some.
  KALBOUND_INLINE void clear_known(Link& link) {
    for (int j = 0; j < shape_.n; ++j) {
      if (link.part(shape_, Link::kVariances)[j] > 0) continue;
      link.part(shape_, Link::kMean)[j] = 0;
      for (int i = 0; i < shape_.n; ++i) row(link.block(shape_, Link::kRoot), i)[j] = 0;
    }
  }

  KALBOUND_INLINE void apply_map(Link& link) {
    const auto map = [&](double* v) {
      add_product(shape_, v, link.at(link.map), nullptr, work_.vector(0));
      copy(shape_, work_.vector(0), v);
    };
    map(link.part(shape_, Link::kMean));
    for (int i = 0; i < shape_.n; ++i) map(row(link.block(shape_, Link::kRoot), i));
  }

  Shape shape_;
  const double* steps_;
  Workspace<Shape> work_;
};

// How many links take about a millisecond.
Index links_per_poll(int n) { return 1 + 250'000 / (64 + Index{n} * n * n); }

}  // namespace

// Brings the links before `end` up to date. `leftovers` is as in predict(), for each link.
void Chain::sweep(Index end, double* leftovers) {
  const int n = links_[0].size();
  while (stale_ < end) {
    const Index last = poll ? std::min(end, stale_ + links_per_poll(n)) : end;
    with_small_size(n, [&](auto shape) KALBOUND_INLINE_LAMBDA {
      Kernels kernels(shape, steps_, scratch_);
      const auto take_holds = [&](Link& link) {
        const std::size_t turns = 2 * shape.size();
        if (link.turns.size() < link.holds.size() * turns)
          link.turns.resize(link.holds.size() * turns);
        double* own = link.turns.data();
        for (Link::Hold& held : link.holds) {
          held.noise = noise_of(link, held);
          kernels.take_hold(link, held, own);
          own += turns;
        }
      };
      Link* before = &links_[stale_ - 1];
      if (stale_ == 1 && bounds_origin_) {
        kernels.restore_origin(*before);
        if (sweeps_holds_) take_holds(*before);
      }
      for (Index k = stale_; k < last; ++k) {
        Link& link = links_[k];
        kernels.predict(*before, link,
                        leftovers != nullptr ? leftovers + (k - 1) * n * n : nullptr);
        kernels.take_evidence(link);
        before = &link;
        if (is_short_) kernels.keep_spread(link);
        if (!link.holds.empty() && sweeps_holds_) take_holds(link);
      }
    });
    stale_ = last;
    if (poll) poll();
  }
}

void Chain::follow_evidence() {
  set_sweeps_holds(false);
  stale_ = 1;
  sweep(size(), nullptr);
  with_small_size(links_[0].size(), [&](auto shape) KALBOUND_INLINE_LAMBDA {
    for (Index k = 1; k < size(); ++k) {
      Link& link = links_[k];
      for_packs(shape, [&](int at) {
        Entries total = 0.0;
        for_rows(shape, [&](int i) {
          const Entries entry =
              Entries::load(link.block(shape, Link::kRoot) + i * shape.stride() + at);
          total = madd(entry, entry, total);
        });
        total.store(link.part(shape, Link::kVariances) + at);
      });
    }
  });
}

// `is_final` if the sweeps know of every hold.
void Chain::substitute(bool is_final) {
  with_small_size(links_[0].size(), [&](auto shape) KALBOUND_INLINE_LAMBDA {
    Kernels kernels(shape, steps_, scratch_);
    double* u = kernels.start_substitution();
    for (Index k = size() - 1; k >= 0; --k) {
      Link& link = links_[k];
      kernels.substitute(link, u, is_final);
      if (is_final) inspect(shape, k, link);
    }
  });
  if (!is_finite(AnySize{links_[0].size()}, links_[0].part(Link::kState)))
    throw NumericalError("the trajectory overflowed: a limit lies too many deviations away");
}

void Chain::find_covariances(double* P) {
  const int n = links_[0].size();
  set_sweeps_holds(false);
  stale_ = 1;
  sweep(size(), P);
  Matrix S;
  S.set_identity(n);
  for (Index end = size(); end > 1;) {
    const Index first = std::max<Index>(end - links_per_poll(n), 1);
    with_small_size(n, [&](auto shape) KALBOUND_INLINE_LAMBDA {
      Kernels kernels(shape, steps_, scratch_);
      for (Index k = end - 1; k >= first; --k) {
        kernels.find_covariance(links_[k], S.data(), P + (k - 1) * n * n);
      }
    });
    end = first;
    if (poll) poll();
  }
}

}  // namespace kalbound
