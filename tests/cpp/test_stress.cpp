// Every size and method of the filter, the bank and the QP, for the sanitizers to watch.
#include <Eigen/Cholesky>
#include <algorithm>
#include <atomic>
#include <chrono>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "estimators/interacting.hpp"
#include "estimators/run/runner.hpp"
#include "filter/dense_stages.hpp"
#include "kalbound/maps.hpp"
#include "problems.hpp"

namespace kalbound::testing {
namespace {

// Holds its thread, with a group of tracks in hand, until another thread has one too.
class MeetingModel final : public ModelSource {
 public:
  MeetingModel(Model model, std::atomic<int>& arrivals)
      : model_(std::move(model)), arrivals_(arrivals) {}
  bool varies_by_track() const override { return false; }
  const Model& at(Index /*row*/, Index /*step*/) override {
    // Relaxed, so that the meeting orders nothing and hides no race.
    if (!std::exchange(has_arrived_, true)) arrivals_.fetch_add(1, std::memory_order_relaxed);
    const auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds(60);
    while (arrivals_.load(std::memory_order_relaxed) < 2) {
      require(std::chrono::steady_clock::now() < deadline, "two threads are at work at once");
      std::this_thread::yield();
    }
    return model_;
  }

 private:
  Model model_;
  std::atomic<int>& arrivals_;
  bool has_arrived_ = false;
};

void require_feasible(const Polyhedron& set, const Vector& x) {
  for (int id = 0; id < set.ids(); ++id) {
    const bool is_bound = id < x.size();
    const double value = is_bound ? x[id] : set.rows().row(id - x.size()).dot(x.data());
    require(std::abs(set.limits(id).excess(value)) <= (is_bound ? 0 : 1e-9), "x is feasible");
  }
}

// A bank must give what one filter per track gives. A thread takes 512 tracks at a time.
void check_bank(Random& random, const Model& model, const Options& options, int tracks) {
  const int n = model.Q.size();
  const int m = model.R.size();
  Bank bank(n, options);
  std::vector<Filter> filters;
  for (int track = 0; track < tracks; ++track) {
    filters.push_back(make_filter(random, model, options));
    bank.tracks().append(track, filters.back().snapshot());
  }
  Eigen::MatrixXd X(n, tracks);
  for (int step = 0; step < 3; ++step) {
    const Eigen::VectorXd Z = random.measurement(tracks * m);
    Job job;
    job.measurements = {Z.data(), m, 0, 1, m};
    job.outputs.x = X.data();
    // With one group there is nobody to wait for.
    const int absent = tracks > 512 ? 0 : 1;
    std::atomic<int> arrivals{absent};
    MeetingModel first(model, arrivals);
    MeetingModel second(model, arrivals);
    require(bank.advance(job, {&first, &second}) == 0, "no track fails");
    require(arrivals == 2, "each group had a thread");
    for (int track = 0; track < tracks; ++track) {
      Filter& filter = filters[track];
      filter.step(model, job.measurements.at(track, 0));
      require_feasible(model.constraints.hard, filter.x());
      require(filter.P().view() == filter.P().view().transpose(), "P is symmetric");
      require((X.col(track) - filter.x().view()).norm() < 1e-7, "the bank agrees with the filter");
      require(Report(filter).K.view().allFinite(), "the gain is finite");
    }
  }
}

// Each track has its own F, Q, R and limits, and the last group of lanes is not full.
void check_own_values(Random& random, const Model& model) {
  constexpr int kTracks = 7;
  const int n = model.Q.size();
  const int m = model.R.size();
  const auto each = [](auto&& draw) {
    std::vector<Series> values(kTracks);
    std::generate(values.begin(), values.end(), draw);
    return per_track(values);
  };
  VaryingModel varying(n, model);
  varying.set(Part::kF, each([&] { return Series(random.matrix(n, n) / n); }));
  varying.set(Part::kQ, each([&] { return Series(random.covariance(n)); }));
  varying.set(Part::kR, each([&] { return Series(random.covariance(m)); }));
  varying.set_constraints(
      {Bounds(-1, each([&] { return Series(random.matrix(n, 1).cwiseAbs()); }))});
  Bank bank(n, {});
  std::vector<Filter> filters;
  for (int track = 0; track < kTracks; ++track) {
    filters.push_back(make_filter(random, varying.at(track, 0), {}));
    bank.tracks().append(track, filters.back().snapshot());
  }
  const Eigen::VectorXd Z = random.measurement(kTracks * m);
  Eigen::MatrixXd X(n, kTracks);
  Job job;
  job.measurements = {Z.data(), m, 0, 1, m};
  job.outputs.x = X.data();
  require(bank.advance(job, {&varying}) == 0, "no track fails");
  for (int track = 0; track < kTracks; ++track) {
    filters[track].step(varying.at(track, 0), job.measurements.at(track, 0));
    require((X.col(track) - filters[track].state()).norm() < 1e-7, "a track has its own values");
  }
}

void check_interacting(Random& random, const Model& model, const Options& options) {
  Model noisy = model;
  noisy.Q = 20 * model.Q.matrix().view();
  Filter first = make_filter(random, model, options);
  Filter second = make_filter(random, noisy, options);
  InteractingModels mixture({&first, &second});
  Matrix transition;
  transition = Eigen::Matrix2d{{0.9, 0.1}, {0.3, 0.7}};
  mixture.set_transition(transition);
  mixture.start({&model, &noisy}, Eigen::Vector2d(1, 0).data());
  for (const Verb verb : {Verb::kUpdate, Verb::kStep, Verb::kPredict, Verb::kStep}) {
    const Eigen::VectorXd z = random.measurement(model.R.size());
    mixture.advance(verb, {&model, &noisy}, verb == Verb::kPredict ? nullptr : z.data());
    const std::vector<double>& shares = mixture.outcome().probabilities;
    require(std::abs(shares[0] + shares[1] - 1) < 1e-12, "the probabilities sum to one");
    require_feasible(model.constraints.hard, mixture.outcome().estimate.state());
  }
}

// Under the sanitizers: every verb, a sliding window, and a copy that goes on alike.
void check_horizon(Random& random, const Model& model, Options options) {
  options.method = Method::moving_horizon(options.method.feedback ? 3 : 33);
  Filter filter = make_filter(random, model, options);
  for (int step = 0; step < 6; ++step) {
    const Eigen::VectorXd z = random.measurement(model.R.size());
    if (step % 2 == 0) filter.predict(model);
    Filter other = filter;
    for (Filter* own : {&filter, &other})
      own->advance(step % 3 == 0 ? Verb::kUpdate : Verb::kStep, model, z.data());
    require(other.window().view() == filter.window().view(), "a copy has the same window");
    require_feasible(model.constraints.hard, filter.x());
  }
}

// A bent road through a yard with a hole, beside the model's own limits.
void check_maps(Random& random, Model model, Options options) {
  const Eigen::MatrixXd road{{-2, -0.1}, {0, 0}, {0, 0}, {0.1, 2}};
  const Eigen::MatrixXd outline{{-1, -1}, {1, -1}, {1, 1}, {-1, 1}};
  const Eigen::MatrixXd hole{{-0.3, -0.5}, {-0.1, -0.5}, {-0.2, 0.5}};
  for (const Constraint& map :
       {Constraint(Corridor({road}, 0.05)), Constraint(Area(outline, {hole}))})
    model.constraints.load(map, 8 + static_cast<int>(model.constraints.maps.size()), {});
  if (options.square_root) options.method = Method::moving_horizon(3);
  Filter filter = make_filter(random, model, options);
  for (int step = 0; step < 4; ++step) {
    filter.step(model, random.measurement(model.R.size()));
    const double x = filter.x()[0];
    const double y = filter.x()[1];
    require(std::min(std::abs(y - 0.05 * x), std::abs(x - 0.05 * y)) < 0.0501, "x is on the road");
    require(std::abs(x + 0.2) > 0.1 * (0.5 - y) - 1e-9 || std::abs(y) > 0.5,
            "x is not in the hole");
    require_feasible(model.constraints.hard, filter.x());
  }
}

void check_qp(Random& random, Model model) {
  const int n = model.Q.size();
  Vector q;
  q = 5 * random.matrix(n, 1);
  QpSolver solver;
  solver.solve(model.Q.matrix(), q, model.constraints.hard);
  require_feasible(model.constraints.hard, solver.x());

  const Eigen::VectorXd ones = Eigen::VectorXd::Ones(n);
  model.constraints.add_row(ones, {1.0 * n, kInfinity}, {3, 0});
  try {
    solver.solve(model.Q.matrix(), q, model.constraints.hard);
    require(false, "an empty set is noticed");
  } catch (const InfeasibleError& error) {
    require(!error.rows().empty(), "the conflict is named");
  }
}

// Five blocks of one size, so that the last group of lanes is not full.
void check_blocks(Random& random, int size) {
  constexpr int kBlocks = 5;
  constexpr int kSteps = 60;
  const int n = kBlocks * size;
  const Eigen::MatrixXd mask = Eigen::MatrixXd::NullaryExpr(
      n, n, [](Index i, Index j) { return static_cast<double>(i % kBlocks == j % kBlocks); });
  Model model;
  model.F = random.matrix(n, n).cwiseProduct(mask) / size;
  model.Q = random.covariance(n).cwiseProduct(mask);
  model.H = mask.topRows(kBlocks);
  model.R = Eigen::MatrixXd::Identity(kBlocks, kBlocks);
  model.constraints.reset(n);
  for (int j = 0; j < n; ++j) model.constraints.add_bound(j, {-0.5, 0.7}, 0);
  Filter filter(n, {});
  filter.start(model, nullptr, &model.Q);
  Filter stepped = filter;

  const Eigen::VectorXd zs = random.measurement(kSteps * kBlocks);
  Eigen::MatrixXd xs(n, kSteps);
  Eigen::MatrixXd Ps(n * n, kSteps);
  VaryingModel varying(n, model);
  const Course course{varying, {zs.data(), 0, kBlocks, 1, kBlocks}, kSteps, {xs.data(), Ps.data()}};
  Index step = 0;
  Runner(filter, course).advance(step, kSteps);
  for (int k = 0; k < kSteps; ++k) {
    stepped.step(model, course.measurements.at(0, k));
    require((xs.col(k) - stepped.state()).norm() < 1e-9, "a run is a loop of steps");
  }

  require(BlockStepper::accepts(filter.options(), course), "blocks are accepted");
  const auto blocks = BlockStepper::make(filter.options(), course, filter.P());
  require(blocks && blocks->load(filter.snapshot()), "blocks are loaded");
  step = 0;
  blocks->advance(step, kSteps);
  require(step == kSteps, "blocks take every routine step");
}

void check_dense(Random& random, int n, int m) {
  const Model model = make_model(random, n, m, false);
  const Gaussian start = make_filter(random, model, {}).snapshot().carried;
  Gaussian estimate = start;
  const Eigen::VectorXd z = random.matrix(m, 1);
  Vector innovation;
  innovation = z;
  DenseStages stages;
  Fit fit;
  require(stages.propagate(start, model.F, model.Q, estimate), "a dense prediction is taken");
  require(stages.observe(model.H, model.R, innovation, z.data(), estimate, fit),
          "a dense update is taken");
  const Eigen::MatrixXd HP = model.H.matrix().view().lazyProduct(estimate.P.view());
  const Eigen::VectorXd pull = model.R.matrix().view().ldlt().solve(z);
  require((HP.transpose().lazyProduct(pull) - estimate.x.view()).norm() < 1e-9,
          "the gain is P H' / R, with the new P");
}

}  // namespace
}  // namespace kalbound::testing

// With the argument "threads", only the banks that are large enough for two. With "few", each
// size takes a third of the variants, in turn.
int main(int count, char** arguments) {
  using namespace kalbound;
  const bool is_threads_only = count > 1 && std::string(arguments[1]) == "threads";
  const int stride = count > 1 && std::string(arguments[1]) == "few" ? 3 : 1;
  testing::Random random;
  for (int n = 1; n <= 19; ++n) {
    for (int variant = n % stride; variant < 12; variant += stride) {
      const Model model = testing::make_model(random, n, 1 + variant % 5, n > 2 && variant >= 6);
      Options options;
      options.method.kind = static_cast<Method::Kind>(variant % 3);
      options.method.feedback = variant % 4 != 3;
      options.square_root = variant % 5 == 4;
      options.look_ahead = variant == 9 ? 2 : 0;
      options.method.max_iterations = variant == 7 ? 2 : 0;
      if (n == 2 && variant < 5) testing::check_bank(random, model, options, 530);
      if (is_threads_only) continue;
      testing::check_bank(random, model, options, 11);
      if (variant < 5) testing::check_own_values(random, model);
      testing::check_interacting(random, model, options);
      if (n <= 9) testing::check_horizon(random, model, options);
      if (n >= 2 && n <= 6) testing::check_maps(random, model, options);
      testing::check_qp(random, model);
    }
  }
  if (is_threads_only) return 0;
  for (int size = 1; size <= 6; ++size) testing::check_blocks(random, size);
  for (const int n : {25, 38, 51}) testing::check_dense(random, n, n - 20);
}
