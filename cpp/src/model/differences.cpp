#include "model/differences.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "kalbound/function.hpp"

namespace kalbound {
namespace {

constexpr double kRungRatio = 10;
// The second probe's share of the step. Equal probes would round alike, and hide the rounding.
constexpr double kNearShare = 0.7548776662466927;
constexpr double kSingleEpsilon = 1.2e-7;
// The first step, in standard deviations. The least is cbrt(epsilon).
constexpr double kLeastStep = 6e-6;
constexpr double kMostStep = 5e-4;
// Errors of an entry, as a share of its output's spread: what passes, and what a ladder aims at.
constexpr double kTolerated = 3e-8;
constexpr double kAimed = 1e-9;
// The same as a share of the entry itself, however small that is.
constexpr double kToleratedAlone = 1e-3;
constexpr double kAimedAlone = 1e-6;
// A jump above this share of an output's magnitude belongs to the function, and is not noise.
constexpr double kLargestNoise = 1e-5;

// The value of the lowest set bit.
double grid_of(double value) {
  int exponent = 0;
  const auto digits = static_cast<std::uint64_t>(std::frexp(std::abs(value), &exponent) * 0x1p53);
  return std::ldexp(static_cast<double>(digits & (~digits + 1)), exponent - 53);
}

// Whether a and b are multiples of one quantum, by far more than chance: Euclid's algorithm.
bool share_a_quantum(double a, double b, double rounding) {
  const double size = std::max(std::abs(a), std::abs(b));
  double larger = size;
  double smaller = std::min(std::abs(a), std::abs(b));
  const double least = std::sqrt(2e3 * rounding * size);
  while (smaller > least) {
    const double rest = std::abs(larger - smaller * std::rint(larger / smaller));
    if (rest * smaller <= rounding * size) return true;
    larger = smaller;
    smaller = rest;
  }
  return false;
}

// Moves `probe` by less than a float32's spacing, to where float32 rounds it the other way from x,
// and nearly as far as it can. A function that does so then cannot look straight by luck.
double exposing_single_precision(double probe, double x) {
  if (x == 0) return probe;
  const double spacing = std::ldexp(1.0, std::ilogb(x) - 23);
  if (std::abs(probe - x) < 2 * spacing || spacing < 1e-200) return probe;
  const double phase = std::copysign(std::sqrt(0.2), std::rint(x / spacing) - x / spacing);
  return (std::rint(probe / spacing - phase) + phase) * spacing;
}

// Richardson's step: what to add to the slope of `fine` to cancel its truncation error.
template <class Sample>
double extrapolation(const Sample& fine, const Sample& rough) {
  return (fine.slope - rough.slope) / (rough.lever / fine.lever - 1);
}

}  // namespace

double Differencer::Sample::signal() const { return std::max(std::abs(slope), std::abs(bend)); }

void Differencer::differentiate(Function& function, const double* x, const Surroundings& around,
                                Matrix& J) {
  const int n = function.dimension();
  function_ = &function;
  around_ = &around;
  point_ = Eigen::Map<const Eigen::VectorXd>(x, n);
  probe_ = point_;
  value_ = function.evaluate(x);
  const int m = value_.size();
  outputs_.assign(m, {});
  entries_.resize(static_cast<std::size_t>(m) * n);
  rungs_.assign(static_cast<std::size_t>(n) * (2 * kDepth + 1), kUntried);
  samples_.clear();

  choose_first_steps();
  for (int j = 0; j < n; ++j) start_column(j);
  for (int i = 0; i < m; ++i) {
    wake_output(i);
    measure_output(i);
    for (int j = 0; j < n; ++j) {
      if (!is_crooked(i, j)) continue;
      narrow(i, j);
      measure_output(i);
    }
  }
  share_noise();
  J.resize(m, n);
  for (int i = 0; i < m; ++i) {
    for (int j = 0; j < n; ++j) {
      widen(i, j);
      J(i, j) = entry(i, j).slope;
    }
  }
}

// A function that an extended filter can follow is smooth over a standard deviation. Any output
// may be as large as the state that lies most deviations from zero, and round as coarsely.
void Differencer::choose_first_steps() {
  states_.resize(point_.size());
  double remoteness = 0;
  for (int j = 0; j < point_.size(); ++j) {
    State& state = states_[j];
    const double size = std::abs(point_[j]);
    state.deviation = std::sqrt(std::max(around_->P(j, j), 0.0));
    state.scale = std::max(state.deviation, 1e-6 * size);
    if (state.deviation == 0 || state.scale < 1e-100) state.scale = size > 1e-100 ? size : 1;
    remoteness = std::max(remoteness, size / state.scale);
  }
  const double share = std::clamp(4 * kEpsilon * remoteness / kTolerated, kLeastStep, kMostStep);
  for (int j = 0; j < point_.size(); ++j) {
    State& state = states_[j];
    const double size = std::abs(point_[j]);
    const double balanced = std::cbrt(kEpsilon * size / state.scale);  // against x's own rounding
    // Long enough to show in a float32 copy of x, where the deviation allows.
    const double visible = std::min(4 * kSingleEpsilon * size, 1e-2 * state.deviation);
    state.first_step = std::max(std::max(share, balanced) * state.scale, visible);
    const Interval limits = around_->bounds.limits(j);
    const double room = std::max(limits.upper - point_[j], point_[j] - limits.lower);
    if (limits.excess(point_[j]) == 0 && room > 0) {
      state.first_step = std::min(state.first_step, room);
    }
  }
}

// A diffuse P may put the first probes outside the function's domain.
void Differencer::start_column(int j) {
  int level = 0;
  while (level >= -kDepth && !reach(j, level)) --level;
  if (level < -kDepth) {
    level = 0;
    probe(j, level);  // throws the function's own error
  }
  for (int i = 0; i < value_.size(); ++i) entry(i, j) = {level, sample(i, j, level).slope};
}

// An output with no slope at all is constant, or has swallowed every step. A variance that is
// rounding residue, at x = 0, gives no scale: the last resort is the step for a variance of zero.
void Differencer::wake_output(int i) {
  const int n = point_.size();
  for (int j = 0; j < n; ++j) {
    if (entry(i, j).slope != 0) return;
  }
  for (int j = 0; j < n; ++j) {
    if (!sample(i, j, entry(i, j).level).is_silent()) continue;
    const State& state = states_[j];
    const double step =
        std::max({1e-2 * state.scale, 1e-6 * std::abs(point_[j]), state.scale < 1e-9 ? 1e-9 : 0});
    const double rungs = std::ceil(std::log10(step / state.first_step));
    const int level = static_cast<int>(std::min<double>(rungs, kDepth));
    if (!reach(j, level) || sample(i, j, level).is_silent()) continue;
    entry(i, j) = {level, sample(i, j, level).slope};
  }
}

void Differencer::measure_output(int i) {
  Output& output = outputs_[i];
  output.magnitude = std::abs(value_[i]);
  output.spread = output.scaled_spread = 0;
  double grid = kInfinity;
  int changes = 0;
  int source = -1;  // a known constant that the output merely copies
  for (int j = 0; j < point_.size(); ++j) {
    const Sample own = sample(i, j, entry(i, j).level);
    if (own.is_silent()) continue;
    const double slope = std::abs(entry(i, j).slope);
    output.magnitude += slope * std::abs(point_[j]);
    output.spread += slope * states_[j].deviation;
    output.scaled_spread += slope * states_[j].scale;
    if (own.slope == 1 && own.bend == 0 && value_[i] == point_[j]) source = j;
    for (const double change : {own.far, own.near}) {
      if (change == 0) continue;
      grid = std::min(grid, grid_of(change));
      ++changes;
    }
  }
  output.grid = changes > 1 ? grid : 0;
  output.rounding = std::max(kEpsilon * output.magnitude, output.grid);
  output.noise = std::max(output.jitter, output.rounding);
  if (source < 0 || changes > 2 || output.spread > 0) return;
  for (int j = 0; j < point_.size(); ++j) entry(i, j).is_final = true;
}

// Noise escapes a few probes by luck. If one output shows it, the others are suspect too.
void Differencer::share_noise() {
  double share = 0;
  for (const Output& output : outputs_) {
    const double size = output.magnitude + output.spread;
    const bool is_noisy = output.jitter > output.rounding || output.noise > 1e-11 * size;
    if (is_noisy && size > 0) share = std::max(share, output.noise / size);
  }
  share = std::min(share, kSingleEpsilon);
  for (Output& output : outputs_) output.noise = std::max(output.noise, share * output.magnitude);
}

// Whether the probes disagree by more than a function would that is smooth over a deviation.
bool Differencer::is_crooked(int i, int j) {
  const Sample own = sample(i, j, entry(i, j).level);
  const Output& output = outputs_[i];
  const double bend = std::abs(own.bend);
  if (bend * own.step <= 8 * output.rounding) return false;
  const double scale = states_[j].scale;
  if (bend * scale > std::min(3 * own.step / scale, 2e-4) * output.scaled_spread) return true;
  // A step that dwarfs x comes from a diffuse P, and may have passed over any feature.
  if (point_[j] != 0 && own.step > 1e-2 * std::abs(point_[j])) return true;
  // A diffuse state must not hide behind another that is more so.
  if (bend > 1e-2 * std::abs(own.slope) && own.slope != 0) return true;
  return share_a_quantum(own.far, own.near, output.rounding);
}

// Curvature makes the bend fall with the step, a kink at x keeps it, and noise does neither.
void Differencer::narrow(int i, int j) {
  Entry& own = entry(i, j);
  Output& output = outputs_[i];
  const double elsewhere = std::max(output.magnitude - std::abs(own.slope * point_[j]), 0.0);
  bool was_smooth = true;
  int repeats = 0;  // of the same bend. One may be chance
  // Of the rungs since the last one that noise cannot explain: the largest jump and the least bend.
  double noise = 0;
  int calmest = 0;
  Sample rough = sample(i, j, own.level);
  for (int level = own.level - 1; reach(j, level); --level) {
    const Sample fine = sample(i, j, level);
    const double magnitude = elsewhere + std::abs(fine.slope * point_[j]) + std::abs(fine.far);
    const double blur = std::max(kEpsilon * magnitude, output.grid) / fine.step;
    const double bend = std::abs(rough.bend);
    const double change = std::abs(fine.slope - rough.slope);
    const double misfit = std::abs(fine.bend - rough.bend * (fine.step / rough.step));
    was_smooth = misfit <= 0.01 * bend + (was_smooth ? 8 * blur : 0);
    repeats = std::abs(fine.bend - rough.bend) <= 1e-3 * bend ? repeats + 1 : 0;
    if (was_smooth) {
      const double correction = extrapolation(fine, rough);
      if (std::abs(correction) <= std::max(kAimed * fine.signal(), blur)) {
        const bool has_gained = change > std::min(blur, misfit);
        own = has_gained ? Entry{level, fine.slope + correction} : Entry{level + 1, rough.slope};
        return;
      }
    } else if (repeats > 1 && (blur > 1e-6 * bend || !reach(j, level - 1))) {
      // The mean of the two sides' slopes, so that a cone's tip is level.
      const double mean = (rough.far - rough.near / kNearShare) / (2 * rough.step);
      if (rough.lever < 0) own.slope = std::abs(mean) < 1e-3 * bend ? 0 : mean;
      own.is_final = true;
      return;
    }
    const double jump = std::max(bend, change) * rough.step;
    const bool is_stair = fine.is_silent() && rough.far != 0 && rough.near != 0;
    const bool is_noise = !was_smooth && (is_stair || jump <= kLargestNoise * magnitude);
    if (noise == 0 || bend < std::abs(sample(i, j, calmest).bend)) {
      calmest = level + 1;
      noise = 0;
    }
    noise = is_noise ? std::max(noise, jump) : 0;
    if (!was_smooth && std::abs(fine.bend) <= 8 * blur) {
      own = {level, fine.slope};
      break;
    }
    rough = fine;
  }
  if (noise == 0) return;
  own = {calmest, sample(i, j, calmest).slope};
  output.jitter = std::max(output.jitter, noise);
}

bool Differencer::is_drowned(int i, int j, double step, double tolerance) const {
  const Output& output = outputs_[i];
  const double error = output.noise / step;
  return error * states_[j].deviation > tolerance * output.spread ||
         error * states_[j].scale > tolerance * output.scaled_spread;
}

// Whether a longer step has nothing to add. Beyond a deviation, only a change that was seen is
// followed, and only as far as the function's precision deserves.
bool Differencer::is_resolved(int i, int j, const Sample& sample) const {
  const Output& output = outputs_[i];
  const double error = output.noise / sample.step;
  const bool is_small = !is_drowned(i, j, sample.step, kAimed);
  if (sample.is_silent()) {
    return is_small || sample.step > 0.3 * std::max(states_[j].scale, 1e-2 * std::abs(point_[j]));
  }
  if (is_small) return error <= kAimedAlone * sample.signal();
  const double precision = std::pow(output.noise / output.magnitude, 2.0 / 3);
  return sample.step > 0.3 * states_[j].scale &&
         error <= std::clamp(precision, kAimed, 1e-4) * sample.signal();
}

// Stops short of a singularity in any output: the function may raise an error of its own there.
bool Differencer::may_climb(int j, int level) {
  for (int i = 0; level > -kDepth && rung(j, level - 1) >= 0 && i < value_.size(); ++i) {
    const Sample fine = sample(i, j, level - 1);
    const Sample rough = sample(i, j, level);
    const double allowed = 1e-3 * rough.signal() + 100 * outputs_[i].noise / fine.step;
    if (!fine.is_silent() && std::abs(rough.slope - fine.slope) > allowed) return false;
  }
  return reach(j, level + 1);
}

// Climbs while each slope lies within the noise of the one below. The rung above the last serves to
// cancel that one's truncation error.
void Differencer::widen(int i, int j) {
  Entry& own = entry(i, j);
  Output& output = outputs_[i];
  Sample fine = sample(i, j, own.level);
  const bool is_faint =
      own.slope != 0 && output.noise > kToleratedAlone * fine.signal() * fine.step;
  if (own.is_final || output.scaled_spread == 0) return;
  if (!is_faint && !is_drowned(i, j, fine.step, kTolerated)) return;
  for (;;) {
    const bool is_last = is_resolved(i, j, fine);
    const bool is_straight = std::abs(fine.bend) * fine.step <= 8 * output.noise;
    if ((is_last && is_straight) || !may_climb(j, own.level)) return;
    const Sample rough = sample(i, j, own.level + 1);
    const double error = 4 * output.noise / fine.step;
    const double change = std::abs(rough.slope - fine.slope);
    // Noise that was only sampled may be larger than it looked. Truncation would keep growing.
    const auto is_settling = [&] {
      if (output.noise <= output.rounding || !may_climb(j, own.level + 1)) return false;
      const double next = std::abs(sample(i, j, own.level + 2).slope - rough.slope);
      if (next >= change) return false;
      const double jump = std::min(next, std::abs(rough.bend)) * rough.step;
      output.noise = std::max({output.noise, change * fine.step, jump});
      return true;
    };
    if (is_last || (change > error && !is_settling())) {
      const double correction = extrapolation(fine, rough);
      if (std::abs(correction) <= kRungRatio * error && !fine.is_silent()) {
        own.slope = fine.slope + correction;
      }
      return;
    }
    own = {own.level + 1, rough.slope};
    fine = rough;
  }
}

// Probes the rung unless that was done. False if it lies outside the bounds or the domain.
bool Differencer::reach(int j, int level) {
  if (std::abs(level) > kDepth) return false;
  if (rung(j, level) != kUntried) return rung(j, level) != kOutOfReach;
  rung(j, level) = kOutOfReach;
  try {
    return probe(j, level);
  } catch (const DomainError&) {
    probe_[j] = point_[j];
    return false;
  }
}

bool Differencer::probe(int j, int level) {
  const double x = point_[j];
  const double step = states_[j].first_step * (level == 0 ? 1 : std::pow(kRungRatio, level));
  if (level < 0 && step < 256 * kEpsilon * std::abs(x)) return false;
  // A function may be undefined beyond a bound, so near one both probes go the other way.
  Interval limits = around_->bounds.limits(j);
  if (limits.excess(x) != 0 || limits.upper - limits.lower <= 16 * kEpsilon * std::abs(x)) {
    limits = {};
  }
  if (step > std::max(limits.upper - x, x - limits.lower)) return false;
  const double side = step <= limits.upper - x ? 1 : -1;
  const bool is_central = side > 0 && kNearShare * step <= x - limits.lower;
  const double share = is_central ? -kNearShare : 1 - kNearShare * kNearShare;
  const double length = std::max(step, 16 * kEpsilon * std::abs(x));
  const auto place = [&](double offset) {
    const double wanted = level == 0 ? exposing_single_precision(x + offset, x) : x + offset;
    return std::clamp(wanted, limits.lower, limits.upper);
  };
  const double far_x = place(side * length);
  const double near_x = place(share * side * length);
  const double a = far_x - x;
  const double b = near_x - x;

  const int m = value_.size();
  const int first = static_cast<int>(samples_.size());
  samples_.resize(samples_.size() + m);
  const Vector& far = change_at(j, far_x);
  for (int i = 0; i < m; ++i) samples_[first + i].far = far[i];
  const Vector& near = change_at(j, near_x);
  for (int i = 0; i < m; ++i) {
    Sample& own = samples_[first + i];
    const double near_slope = near[i] / b;
    const double turn = (own.far / a - near_slope) / (a - b);
    own = {own.far,
           near[i],
           near_slope - turn * b,
           2 * turn * std::abs(a),
           std::abs(a),
           a / states_[j].scale * (b / states_[j].scale)};
    // At a stationary point, what the curvature leaves is rounding.
    const double residue = kEpsilon * (std::abs(value_[i]) + 4 * std::abs(own.far));
    if (std::abs(own.slope * a) <= residue) own.slope = 0;
  }
  rung(j, level) = first;
  return true;
}

const Vector& Differencer::change_at(int j, double coordinate) {
  probe_[j] = coordinate;
  const Vector& value = function_->evaluate(probe_.data());
  probe_[j] = point_[j];
  if (value.size() != value_.size()) {
    throw std::invalid_argument(function_->name() + " must return the same shape every time");
  }
  change_ = value.view() - value_.view();
  if (around_->angles != nullptr) {
    for (const int i : *around_->angles) {
      if (i < change_.size()) change_[i] = wrap_angle(change_[i]);
    }
  }
  return change_;
}

}  // namespace kalbound
