// Every size and method of the filter, the bank and the QP, for the sanitizers to watch.
#include <vector>

#include "problems.hpp"

namespace kalbound::testing {
namespace {

class OneModel final : public ModelSource {
 public:
  explicit OneModel(Model model) : model_(std::move(model)) {}
  bool varies_by_track() const override { return false; }
  const Model& at(std::ptrdiff_t /*row*/, std::ptrdiff_t /*step*/) override { return model_; }

 private:
  Model model_;
};

void require_feasible(const Polyhedron& set, const Vector& x) {
  for (int id = 0; id < set.ids(); ++id) {
    const bool is_bound = id < x.size();
    const double value = is_bound ? x[id] : set.rows().row(id - x.size()).dot(x.data());
    require(std::abs(set.limits(id).excess(value)) <= (is_bound ? 0 : 1e-9), "x is feasible");
  }
}

// A bank on two threads must give what one filter per track gives.
void check_bank(Random& random, const Model& model, const Options& options) {
  constexpr int kTracks = 11;
  const int n = model.Q.size();
  const int m = model.R.size();
  Bank bank(n, options);
  std::vector<Filter> filters;
  for (int track = 0; track < kTracks; ++track) {
    filters.push_back(make_filter(random, model, options));
    bank.tracks().append(track, filters.back().snapshot());
  }
  OneModel first(model);
  OneModel second(model);
  Eigen::MatrixXd X(n, kTracks);
  for (int step = 0; step < 3; ++step) {
    const Eigen::VectorXd Z = random.measurement(kTracks * m);
    Job job;
    job.measurements = {Z.data(), m, 0, 1, m};
    job.outputs.x = X.data();
    require(bank.advance(job, {&first, &second}) == 0, "no track fails");
    for (int track = 0; track < kTracks; ++track) {
      Filter& filter = filters[track];
      filter.step(model, job.measurements.at(track, 0));
      require_feasible(model.constraints.hard, filter.x());
      require(filter.P().view() == filter.P().view().transpose(), "P is symmetric");
      require((X.col(track) - filter.x().view()).norm() < 1e-7, "the bank agrees with the filter");
      require(Report(filter).K.view().allFinite(), "the gain is finite");
    }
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
  model.constraints.add_row(ones.data(), {1.0 * n, kInfinity}, {3, 0});
  try {
    solver.solve(model.Q.matrix(), q, model.constraints.hard);
    require(false, "an empty set is noticed");
  } catch (const InfeasibleError& error) {
    require(!error.rows().empty(), "the conflict is named");
  }
}

}  // namespace
}  // namespace kalbound::testing

int main() {
  using namespace kalbound;
  testing::Random random;
  for (int n = 1; n <= 19; ++n) {
    for (int variant = 0; variant < 12; ++variant) {
      const Model model = testing::make_model(random, n, 1 + variant % 5, n > 2 && variant >= 6);
      Options options;
      options.method.kind = static_cast<Method::Kind>(variant % 3);
      options.method.feedback = variant % 4 != 3;
      options.square_root = variant % 5 == 4;
      options.look_ahead = variant == 9 ? 2 : 0;
      options.method.max_iterations = variant == 7 ? 2 : 0;
      testing::check_bank(random, model, options);
      testing::check_qp(random, model);
    }
  }
}
