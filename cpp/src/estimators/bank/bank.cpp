#include "kalbound/detail/bank.hpp"

#include <algorithm>
#include <atomic>
#include <exception>
#include <system_error>
#include <thread>
#include <utility>

#include "estimators/bank/lanes.hpp"

namespace kalbound {
namespace {

// Tracks go through all steps of a job in groups that stay in the cache.
constexpr Index kGroup = 512;
// Starting a thread costs about as much as this many track-steps of two states.
constexpr Index kWorkPerThread = 16'000;

// A traced function with the wrong number of outputs, a negative time step, an angle that z lacks.
void check_shared(const Model& model, const Job& job, const Space& space) {
  const int n = space.size();
  const auto check = [n](const FunctionHolder& holder, int outputs) {
    auto* function = dynamic_cast<TracedFunction*>(holder.get());
    if (function == nullptr) return;
    const int size = function->program()->pattern().rows();
    if (size != outputs) throw_wrong_size("the result of " + function->name(), size, outputs);
    function->check_time_steps(Vector(n).data());
  };
  const auto check_noise = [](const FunctionHolder& holder, int size) {
    const auto* function = dynamic_cast<const TracedFunction*>(holder.get());
    if (function == nullptr) return;
    const std::vector<double> zeros(function->shape().size());
    Covariance unused;
    read_covariance(function->shape().packed_at(zeros.data()), function->name().c_str(), size,
                    unused);
  };
  if (job.verb != Verb::kUpdate) {
    check(model.f, n);
    check_noise(model.Q_of_x, space.dimension());
  }
  if (job.measurements.data == nullptr) return;
  check(model.h, job.measurements.size);
  check_noise(model.R_of_x, job.measurements.size);
  model.check_angles();
}

}  // namespace

// What one thread needs.
class Worker {
 public:
  Worker(int n, const Options& options) : filter_(n, options), lanes_(n, filter_.options()) {}

  void advance_group(const Job& job, ModelSource& source, Tracks& tracks, Index first) {
    const Index end = std::min(first + kGroup, tracks.size());
    for (Index step = job.first; step < job.last; ++step) {
      if (!prepare_lanes(job, source, tracks.size(), first, step)) {
        for (Index slot = first; slot < end; ++slot) advance_track(job, source, tracks, slot, step);
        continue;
      }
      // A track's own step changes the source's model, so those come last.
      left_.clear();
      for (Index slot = first; slot < end; slot += kLanes) {
        for_lanes(lanes_.advance(tracks, slot / kLanes),
                  [&](int lane) { left_.push_back(slot + lane); });
      }
      for (const Index slot : left_) advance_track(job, source, tracks, slot, step);
    }
  }

  Index failures = 0;
  std::exception_ptr error;

 private:
  // What the tracks share is read from the model of the first one whose own values are sound.
  bool prepare_lanes(const Job& job, ModelSource& source, Index tracks, Index first, Index step) {
    if (!source.varies_by_track()) return lanes_.prepare(job, source.at(0, step), nullptr, step);
    const auto* own = dynamic_cast<const VaryingModel*>(&source);
    int faults = 0;
    for (Index slot = first; own != nullptr && slot < tracks && faults < kLanes; ++slot) {
      const Index row = job.rows != nullptr ? job.rows[slot] : slot;
      if (row < 0) continue;
      try {
        return lanes_.prepare(job, source.at(row, step), own, step);
      } catch (const std::invalid_argument&) {
        ++faults;
      } catch (const InfeasibleError&) {
        ++faults;
      }
    }
    return false;
  }

  void advance_track(const Job& job, ModelSource& source, Tracks& tracks, Index slot, Index step) {
    const Index row = job.rows != nullptr ? job.rows[slot] : slot;
    if (row < 0) return;
    tracks.load(slot, filter_.edit_snapshot());
    Status failure = kOk;
    try {
      filter_.advance(job.verb, source.at(row, step), job.measurements.read(row, step, z_));
      tracks.store(slot, filter_.snapshot());
    } catch (const std::invalid_argument&) {
      failure = kInvalidInput;
    } catch (const InfeasibleError&) {
      failure = kInfeasible;
    } catch (const NumericalError&) {
      failure = kNumerical;
    }
    if (failure != kOk) {
      filter_.edit_snapshot().status = failure;
      ++failures;
    }
    tracks.nis[slot] = filter_.snapshot().nis();
    tracks.status[slot] = status_after(step, tracks.status[slot], filter_.status());
    job.outputs.record(row * job.steps + step, filter_.snapshot());
  }

  Filter filter_;
  LaneStepper lanes_;
  std::vector<Index> left_;
  Vector z_;
};

Bank::Bank(const Filter& pattern)
    : n_(pattern.size()),
      pattern_(pattern.snapshot()),
      starter_(pattern),
      tracks_(options().space) {
  if (pattern.horizon() != nullptr)
    throw std::invalid_argument("a bank's tracks keep no window, so it takes no moving horizon");
}

Bank::~Bank() = default;

int Bank::useful_threads(int available, Index steps) const {
  const Index work = tracks_.size() * std::min(steps, kWorkPerThread) * std::max(n_ / 2, 1);
  const Index groups = (tracks_.size() + kGroup - 1) / kGroup;
  return static_cast<int>(std::clamp<Index>(std::min(work / kWorkPerThread, groups), 1, available));
}

Index Bank::advance(const Job& job, const std::vector<ModelSource*>& sources) {
  if (job.verb == Verb::kPredict || !options().method.feedback) tracks_.allow_shown();
  while (workers_.size() < sources.size())
    workers_.push_back(std::make_unique<Worker>(n_, options()));
  std::atomic<Index> next{0};
  const auto work = [&](std::size_t index) {
    Worker& worker = *workers_[index];
    try {
      for (Index first = 0; (first = next.fetch_add(kGroup)) < tracks_.size();) {
        worker.advance_group(job, *sources[index], tracks_, first);
      }
    } catch (...) {
      worker.error = std::current_exception();
    }
  };
  std::vector<std::thread> threads;
  threads.reserve(sources.size() - 1);
  for (std::size_t index = 1; index < sources.size(); ++index) {
    try {
      threads.emplace_back(work, index);
    } catch (const std::system_error&) {
      break;  // the threads that did start share the work
    }
  }
  work(0);
  for (std::thread& thread : threads) thread.join();

  Index failures = 0;
  std::exception_ptr error;
  for (const std::unique_ptr<Worker>& worker : workers_) {
    failures += std::exchange(worker->failures, 0);
    if (worker->error) error = std::exchange(worker->error, nullptr);
  }
  if (error) std::rethrow_exception(error);
  return failures;
}

void Bank::stop_before_fault(Job& job, ModelSource& source) const {
  if (source.varies_by_track()) return;
  for (Index step = job.first; step < job.last; ++step) {
    try {
      check_shared(source.at(0, step), job, options().space);
    } catch (...) {
      if (step == job.first) throw;
      job.last = step;
    }
  }
}

}  // namespace kalbound
