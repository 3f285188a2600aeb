#include "estimators/bank/lanes.hpp"

#include <algorithm>
#include <cmath>
#include <type_traits>
#include <utility>

#include "estimators/bank/lane_projection.hpp"
#include "linalg/kernels.hpp"

namespace kalbound {
namespace {

// The shape of a covariance's stored entries, taken as one vector.
template <int Packs>
constexpr auto triangle_of(Lanes<Packs> shape) {
  return Lanes<Packs*(Packs + 1) / 2>{shape.n * (shape.n + 1) / 2};
}

}  // namespace

LaneStepper::LaneStepper(int n, const Options& options)
    : n_(n), options_(options), gate_(options.gate), equalities_(n), single_(n, false) {
  const std::size_t vector = static_cast<std::size_t>(n) * kLanes;
  for (Buffer* buffer : {&x_, &shown_, &g_, &k_, &residue_, &shift_, &held_})
    buffer->resize(vector, 0.0);
  for (Buffer* buffer : {&P_, &scratch_}) buffer->resize(vector * n, 0.0);
  directions_.resize(vector * kLaneMembers, 0.0);
}

unsigned LaneStepper::advance(Tracks& tracks, Index block) {
  switch (n_) {
    case 2:
      return advance(Lanes<2>{2}, tracks, block);
    case 4:
      return advance(Lanes<4>{4}, tracks, block);
    case 5:
      return advance(Lanes<5>{5}, tracks, block);
    case 6:
      return advance(Lanes<6>{6}, tracks, block);
    case 8:
      return advance(Lanes<8>{8}, tracks, block);
    default:
      return advance(AnyLanes{n_}, tracks, block);
  }
}

// An idle lane repeats the first row, and its result is thrown away.
KALBOUND_INLINE void LaneStepper::choose_rows(Index first, Index tracks) {
  std::array<Index, kLanes>& rows = places_.tracks;
  wanted_ = kAllLanes;
  for (int lane = 0; lane < kLanes; ++lane) rows[lane] = first + lane;
  if (job_->rows == nullptr && first + kLanes <= tracks) return;
  for (int lane = 0; lane < kLanes; ++lane) {
    Index& row = rows[lane];
    row = row >= tracks ? -1 : (job_->rows != nullptr ? job_->rows[row] : row);
    if (row < 0) wanted_ &= ~(1U << lane);
    row = std::max<Index>(row, 0);
  }
}

template <class Shape>
unsigned LaneStepper::advance(Shape shape, Tracks& tracks, Index block) {
  const auto triangle = triangle_of(shape);
  const Index first = block * kLanes;
  choose_rows(first, tracks.size());
  const unsigned rooted = wanted_ & tracks.carried.rooted(block);
  wanted_ &= ~rooted;
  if (wanted_ == 0) return rooted;

  double* stored = tracks.carried.block(block);
  copy(shape, stored, x_.data());
  trouble_ = nis_ = count_ = active_ = 0.0;
  if (job_->verb == Verb::kUpdate) {
    copy(triangle, stored + shape.stride(), P_.data());
  } else {
    predict(shape, stored + shape.stride());
  }
  if (job_->measurements.data != nullptr) update(shape);
  wrap_angles(x_.data());

  double* x = x_.data();
  double* P = P_.data();
  LanePack total = 0.0;
  const auto flush = [&total](double* entry) {
    const LanePack value = flush_subnormal(LanePack::load(entry));
    value.store(entry);
    total = total + value;
  };
  for_packs(shape, [&](int at) { flush(x + at); });
  for_packs(triangle, [&](int at) { flush(P + at); });
  LanePack least = 0.0;
  for_rows(shape, [&](int i) { least = min(least, shape.at(P + shape.place(i), i)); });
  trouble_ = trouble_ | is_not_finite(total) | (least < 0.0);
  copy(shape, x, shown_.data());
  shown_P_ = P;
  if (!limits_.is_empty()) constrain(shape);

  const unsigned done = wanted_ & ~bits(trouble_);
  const bool is_fed_back = options_.method.feedback && job_->verb != Verb::kPredict;
  const unsigned moved = shown_P_ != P ? kAllLanes : bits(0.0 < active_);
  const unsigned differing = is_fed_back ? 0 : done & moved;
  store(shape, is_fed_back ? shown_.data() : x, is_fed_back ? shown_P_ : P, done, stored);
  if (differing != 0) {
    store(shape, shown_.data(), shown_P_, differing, tracks.shown.block(block));
    for_lanes(differing & tracks.shown.rooted(block),
              [&](int lane) { tracks.shown.drop_root(first + lane); });
  }
  char* shows_carried = tracks.shows_carried.data() + first;
  for_most_lanes(done, [shows_carried](int lane) { shows_carried[lane] = 1; });
  for_lanes(differing, [shows_carried](int lane) { shows_carried[lane] = 0; });
  record(shape, tracks, first, done);
  return rooted | (wanted_ & ~done);
}

template <class Shape>
void LaneStepper::predict(Shape shape, const double* from) {
  const bool is_midpoint =
      F_.is_function() && options_.linearization == Options::Linearization::kMidpoint;
  trouble_ = trouble_ | Q_.load(places_, x_.data()) | F_.load(places_, x_.data(), !is_midpoint);
  for (int i = 0; i < shape.packs(); ++i) shape.put(shift_.data(), i, F_.value(i, x_.data()));
  if (!control_.is_absent()) trouble_ = trouble_ | control_.add_to(places_, shift_.data());
  std::swap(x_, shift_);
  if (is_midpoint) {
    add_scaled(shape, 1.0, x_.data(), shift_.data());
    set_scaled(shape, 0.5, shift_.data(), shift_.data());
    trouble_ = trouble_ | F_.load(places_, shift_.data(), true);
  }
  wrap_angles(x_.data());
  const double* Q = Q_.triangle();
  if (F_.is_shared()) {
    propagate_covariance(shape, F_.shared(), from, Q, scratch_.data(), P_.data());
  } else {
    propagate_covariance(shape, F_.rows(), from, Q, scratch_.data(), P_.data());
  }
  LanePack swamped = 0.0;
  for_rows(shape, [&](int j) { swamped = swamped | is_swamped(shape, from, P_.data(), Q, j); });
  trouble_ = trouble_ | swamped;
}

void LaneStepper::innovate() {
  const Measurements& z = job_->measurements;
  const double* x = x_.data();
  LanePlaces::Pointers from;
  for (int lane = 0; lane < kLanes; ++lane) from[lane] = z.at(places_.tracks[lane], places_.step);
  LanePack trouble = R_.load(places_, x) | H_.load(places_, x, true);
  for (int i = 0; i < z.size; ++i) {
    const LanePack measured = LanePack::gather(from.data(), i * z.entry_stride);
    trouble = trouble | (abs(measured) == kInfinity);
    AnyLanes::put(innovation_.data(), i, measured - H_.value(i, x));
  }
  for (const int i : measured_angles_) wrap_lanes(innovation_.data(), i);
  trouble_ = trouble_ | trouble;
}

template <class Shape>
void LaneStepper::update(Shape shape) {
  const int m = job_->measurements.size;
  double* innovation = innovation_.data();
  innovate();
  // The shared factor serves only measurements that are there or missing as a whole.
  LanePack is_partial = 0.0;
  for (int i = 1; full_R_ != nullptr && i < m; ++i) {
    const LanePack has_first = is_number(shape.at(innovation, 0));
    const LanePack has_own = is_number(shape.at(innovation, i));
    is_partial = is_partial | (has_first & !has_own) | (has_own & !has_first);
  }
  if (R_.is_diagonal()) {
    H_.is_shared() ? observe(shape, H_.shared(), R_.variances())
                   : observe(shape, H_.rows(), R_.variances());
  } else if (full_R_ != nullptr && !any(is_partial)) {
    decorrelate_values<Shape>(full_R_->eliminated(), innovation);
    observe(shape, whitened_, pivots_.data());
  } else {
    trouble_ = trouble_ | whitener_.whiten(H_, R_, m, n_, innovation);
    observe(shape, whitener_.rows(), whitener_.variances());
  }
  if (!gate_.is_open()) apply_gate();
}

void LaneStepper::apply_gate() {
  PerLane nis{};
  PerLane count{};
  nis_.store(nis.data());
  count_.store(count.data());
  unsigned gated = 0;
  for_lanes(wanted_, [&](int lane) {
    gated |= static_cast<unsigned>(gate_.rejects(nis[lane], static_cast<int>(count[lane]))) << lane;
  });
  if (gated != 0) trouble_ = trouble_ | mask_of(gated);
}

// A missing entry gets a zero gain, which changes nothing.
template <class Shape, class Sensor>
void LaneStepper::observe(Shape shape, const Sensor& H, const double* noise) {
  double* P = P_.data();
  double* g = g_.data();
  double* k = k_.data();
  double* shift = shift_.data();
  fill_zero(shape, shift);
  double* residue = residue_.data();
  const auto observe_row = [&](int i, const auto& h) KALBOUND_INLINE_LAMBDA {
    const LanePack r = shape.at(noise, i);
    const LanePack innovation = shape.at(innovation_.data(), i);
    const LanePack is_present = is_number(innovation);
    combine(shape, h, P, g);
    const LanePack s = apply<Shape>(h, g) + r;
    trouble_ = trouble_ | (is_present & !is_routine(shape, h, P, r, s));
    const LanePack inverse = is_present & (1.0 / s);
    const LanePack residual = is_present & (innovation - apply<Shape>(h, shift));
    set_scaled(shape, inverse, g, k);
    joseph(shape, h, r, g, k, residue, P);
    add_scaled(shape, residual, k, shift);
    nis_ = madd(residual * residual, inverse, nis_);
    count_ = count_ + (is_present & 1.0);
    shape.put(variances_.data(), i, is_present & s);
  };
  for (int i = 0; i < job_->measurements.size; ++i) {
    const auto h = H.row(i);
    if constexpr (std::is_same_v<Sensor, Rows>) {
      if (h.count == 1) {
        observe_row(i, ShortRow<1>(h));
        continue;
      }
    }
    observe_row(i, h);
  }
  add_scaled(shape, 1.0, shift, x_.data());
}

template <class Shape>
void LaneStepper::store(Shape shape, const double* x, const double* P, unsigned lanes,
                        double* block) const {
  double* covariance = block + shape.stride();
  if (lanes == kAllLanes) {
    copy(shape, x, block);
    copy(triangle_of(shape), P, covariance);
    return;
  }
  const LanePack mask = mask_of(lanes);
  const auto blend = [&mask](const double* from, double* to) {
    select(mask, LanePack::load(from), LanePack::load(to)).store(to);
  };
  for_packs(shape, [&](int at) { blend(x + at, block + at); });
  for_packs(triangle_of(shape), [&](int at) { blend(P + at, covariance + at); });
}

template <class Shape>
void LaneStepper::record(Shape shape, Tracks& tracks, Index first, unsigned lanes) {
  const Index step = places_.step;
  const Index n = shape.packs();
  const Outputs& outputs = job_->outputs;
  const Index steps = job_->steps;
  const unsigned unmeasured = job_->verb == Verb::kPredict ? 0 : bits(count_ == 0.0);
  const double* x = shown_.data();
  Status* statuses = tracks.status.data() + first;
  const auto status_of = [unmeasured](int lane) {
    return static_cast<Status>((unmeasured >> lane & 1U) * kNoMeasurement);
  };
  for_most_lanes(lanes, [&](int lane) {
    statuses[lane] = status_after(step, statuses[lane], status_of(lane));
  });
  double* last_nis = tracks.nis.data() + first;
  const LanePack nis = select(count_ == 0.0, kMissing, nis_);
  (lanes == kAllLanes ? nis : select(mask_of(lanes), nis, LanePack::load(last_nis)))
      .store(last_nis);
  if (outputs.x != nullptr) {
    double* own_step = outputs.x + step * n;
    for_most_lanes(lanes, [&](int lane) {
      for (int i = 0; i < n; ++i)
        own_step[places_.tracks[lane] * steps * n + i] = x[i * kLanes + lane];
    });
  }
  if (outputs.status != nullptr) {
    for_lanes(lanes, [&](int lane) {
      outputs.status[places_.tracks[lane] * steps + step] = status_of(lane);
    });
  }
  if (outputs.P != nullptr || outputs.nis != nullptr || outputs.log_likelihood != nullptr ||
      outputs.active != nullptr)
    record_details(lanes);
}

void LaneStepper::record_details(unsigned lanes) {
  const Index n = n_;
  const Outputs& outputs = job_->outputs;
  PerLane nis{};
  PerLane count{};
  PerLane active{};
  nis_.store(nis.data());
  count_.store(count.data());
  active_.store(active.data());
  for_lanes(lanes, [&](int lane) {
    const Index index = places_.tracks[lane] * job_->steps + places_.step;
    for (int i = 0; outputs.P != nullptr && i < n; ++i) {
      for (int j = 0; j < n; ++j)
        outputs.P[(index * n + i) * n + j] = shown_P_[AnyLanes::place(i, j * kLanes) + lane];
    }
    if (outputs.nis != nullptr) outputs.nis[index] = count[lane] > 0 ? nis[lane] : kMissing;
    if (outputs.active != nullptr) outputs.active[index] = static_cast<std::int32_t>(active[lane]);
    if (outputs.log_likelihood == nullptr) return;
    Fit fit;
    for (int i = 0; count[lane] > 0 && i < job_->measurements.size; ++i) {
      if (variances_[i * kLanes + lane] > 0) fit.add(0, variances_[i * kLanes + lane]);
    }
    fit.nis = nis[lane];
    outputs.log_likelihood[index] = fit.log_likelihood();
  });
}

}  // namespace kalbound
