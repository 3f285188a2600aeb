#include "estimators/run/runner.hpp"

#include <algorithm>

namespace kalbound {
namespace {

// Fewer steps do not repay laying the model out, or loading and handing back an estimate.
constexpr Index kWorthLayingOut = 32;
constexpr Index kWorthLoading = 4;
constexpr Index kLongestPause = 1024;

}  // namespace

void Runner::advance(Index& step, Index end) {
  if (course_.steps < kWorthLayingOut) return take_steps(step, end);
  while (step < end) {
    const Index first = step;
    if (first < next_try_) {
      take_steps(step, std::min(next_try_, end));
      continue;
    }
    if (load_blocks()) take_stretch(step, std::clamp(step + kWorthLayingOut, end, course_.steps));
    pause_ = step - first < kWorthLoading ? std::min(2 * pause_ + 1, kLongestPause) : 0;
    next_try_ = step + pause_;
  }
}

void Runner::take_steps(Index& step, Index end) {
  for (; step < end; ++step) {
    filter_.step(course_.model.at(step), course_.measurements.read(0, step, z_));
    course_.outputs.record(step, filter_.snapshot());
  }
}

bool Runner::load_blocks() {
  const Snapshot& snapshot = filter_.snapshot();
  if (snapshot.carried.is_square_root()) return false;
  if (blocks_ && blocks_->load(snapshot)) return true;
  if (!BlockStepper::accepts(filter_.options(), course_)) return false;
  blocks_ = BlockStepper::make(filter_.options(), course_, snapshot.carried.P);
  return blocks_ && blocks_->load(snapshot);
}

void Runner::take_stretch(Index& step, Index end) {
  Index last = step;
  try {
    blocks_->advance(last, end - 1);
    filter_.propose(Verb::kStep, course_.model.at(last), course_.measurements.read(0, last, z_),
                    blocks_->reached());
  } catch (...) {
    take_steps(step, last);  // so that the filter has the report of the last good step
    throw;
  }
  filter_.adopt();
  course_.outputs.record(last, filter_.snapshot());
  step = last + 1;
}

}  // namespace kalbound
