// The interface of docs/cpp.md, against closed forms, and the calls of the first release.
#define KALBOUND_ALLOW_POINTER_ROWS
#include <Eigen/LU>
#include <stdexcept>
#include <vector>

#include "kalbound/maps.hpp"
#include "problems.hpp"

namespace kalbound::testing {
namespace {

using Eigen::Matrix2d;
using Eigen::MatrixXd;
using Eigen::Vector2d;
using Eigen::VectorXd;

void require_near(const MatrixXd& found, const MatrixXd& due, const std::string& what,
                  double tolerance = 1e-12) {
  require(found.size() == due.size() && (found - due).norm() <= tolerance, what);
}

template <class Error = std::invalid_argument, class Body>
void require_refusal(const std::string& words, Body&& body) {
  try {
    body();
  } catch (const Error& error) {
    return require(std::string(error.what()).find(words) != std::string::npos, error.what());
  }
  require(false, "a refusal that says: " + words);
}

Model still_model() {
  Model model;
  model.F = model.H = Matrix2d::Identity();
  model.Q = Matrix2d::Zero();
  model.R = Vector2d(1, 1).asDiagonal();
  return model;
}

// Of x = (3, 4) and P = I, after a step without a measurement.
VectorXd constrained(Constraints constraints) {
  Model model = still_model();
  model.constraints = std::move(constraints);
  Filter filter(model, Vector2d(3, 4), Matrix2d::Identity());
  filter.step(model, nullptr);
  return filter.state();
}

void check_constraints() {
  const auto length = [](const auto& x) { return x.norm(); };
  const Matrix2d A{{1, 1}, {5, 7}};
  const Eigen::Matrix<double, 2, 2, Eigen::RowMajor> by_rows = A;
  require_near(constrained({Bounds(0, 1)}), Vector2d(1, 1), "bounds broadcast");
  require_near(constrained({Bounds({}, Vector2d(2, kInfinity))}), Vector2d(2, 4), "one bound");
  require_near(constrained({Bounds(0, 1, Variance(1))}), Vector2d(2, 2.5), "soft bounds");
  require_near(constrained({Equality(A.row(0), 1)}), Vector2d(0, 1), "a strided row");
  require_near(constrained({Equality(by_rows, {1, 3})}), Vector2d(2, -1), "a row-major matrix");
  require_near(constrained({Inequality({1, 1}, 1), Bounds(0.5, {})}), Vector2d(0.5, 0.5), "two");
  require_near(constrained({NonlinearInequality(length, 1)}), Vector2d(0.6, 0.8), "a lambda", 1e-7);
  const auto slope = [](const Vector2d& x) { return x.transpose() / x.norm(); };
  require_near(constrained({NonlinearEquality({length, slope}, 10)}), Vector2d(6, 8), "a Jacobian");

  require_refusal("b must have shape (2,)", [&] { Equality(A, Eigen::Vector3d::Zero()); });
  require_refusal("must not exceed", [] { Bounds(1, {2, 0}); });
  require_refusal("must be finite", [] { Bounds(kMissing, 1); });
  require_refusal("negative", [] { constrained({Bounds(0, 1, Variance(-1))}); });
  require_refusal("(2,), got (3,)", [] { constrained({Bounds(0, {1, 1, 1})}); });
  require_refusal("takes 3 states", [] {
    constrained({NonlinearEquality([](const Eigen::Vector3d& x) { return x.sum(); }, 1)});
  });
}

void check_released_calls() {
  Constraints soft(2);
  soft.add_bound(0, {-1, 1}, 1.0);
  require_near(constrained(soft), Vector2d(2, 4),
               "a third argument that is a double is a variance");
  Constraints unsized;
  unsized.add_bound(0, {-1, 1}, 1);
  require_near(constrained(unsized), Vector2d(1, 4), "a bound before reset()");
  unsized.add_bound(2, {-1, 1}, 1);
  require_refusal("state 2", [&] { constrained(unsized); });

  const Matrix2d A{{1, 1}, {5, 7}};
  const Vector2d ones(1, 1);
  Constraints by_pointer(2);
  by_pointer.add_row(ones.data(), {1, 1}, {0, 0});
  Constraints by_row;
  by_row.add_row(A.row(0), {1, 1});
  require_near(constrained(by_pointer), Vector2d(0, 1), "a row by pointer");
  require_near(constrained(by_row), Vector2d(0, 1), "a row of a matrix");
  require_refusal("reset(n)", [&] { Constraints().add_row(ones.data(), {1, 1}, {0, 0}); });
}

// As the first release had users write it.
class Square final : public Function {
 public:
  Square() : Function("h", 2) {}
  std::unique_ptr<Function> clone() const override { return std::make_unique<Square>(*this); }
  const Vector& evaluate(const double* x) override { return value_ = Vector2d(x[0] * x[0], x[1]); }
};

void check_functions() {
  const Matrix2d H{{6, 0}, {0, 1}};
  const Matrix2d S = H * H.transpose() + Matrix2d::Identity();
  const Vector2d due = Vector2d(3, 4) + H.transpose() * S.inverse() * Vector2d(1, -2);
  const auto square = [](const Vector2d& x) { return Vector2d(x[0] * x[0], x[1]); };
  const auto slope = [](const Vector2d& x) { return Matrix2d{{2 * x[0], 0}, {0, 1}}; };
  for (const FunctionHolder& h : {FunctionHolder(square), FunctionHolder(square, slope),
                                  FunctionHolder(std::make_unique<Square>())}) {
    Model model = still_model();
    model.f = [](const auto& x) { return x; };
    model.h = h;
    Filter filter(model, Vector2d(3, 4), Vector2d(1, 1));
    filter.step(model, Vector2d(10, 2));
    const Report report(filter);
    Filter copy = filter;
    filter.step(model, Vector2d(0, kMissing));
    require_near(copy.state(), due, "the extended update", 1e-8);
    require_near(report.S.view(), S, "a report is a value", 1e-7);
    require(std::abs(report.nis - (1.0 / 37 + 2)) < 1e-8, "the NIS");
    copy.step(model, Vector2d(0, kMissing));
    require(copy.covariance() == filter.covariance(), "a copy goes on bit for bit");

    require_refusal("R has 2 rows", [&] { filter.step(model, VectorXd::Zero(3)); });
    require_refusal("R has 2 rows", [&] { filter.update(model, 1.0); });
    require_refusal("P must have shape", [&] { filter.start(model, due, MatrixXd::Zero(2, 3)); });
    model.f = [](const auto& x) { return x.head(1); };
    require_refusal("the result of f", [&] { filter.predict(model); });
    require(copy.state() == filter.state(), "a call that fails changes nothing");
  }
}

void check_varying_model() {
  const std::vector<double> variances{1, 2, 4};
  const std::vector<Vector2d> walls{{9, 9}, {9, 0.5}, {0.2, 9}};
  VaryingModel varying(2, still_model());
  varying.set(Part::kR, per_step(variances));
  varying.set(Part::kB, Matrix2d::Identity());
  varying.set(Part::kU, per_track(std::vector<Series>{{0, 0}, {1, -1}}));
  varying.set_constraints({Bounds({}, per_step(walls))});
  require(varying.varies_by_track(), "u varies by track");
  for (const int track : {0, 1}) {
    Model model = still_model();
    Filter filter(model, Vector2d::Zero(), Matrix2d::Identity());
    Filter by_hand = filter;
    for (int k = 0; k < 3; ++k) {
      model.R = variances[k] * Matrix2d::Identity();
      model.offset = track * Vector2d(1, -1);
      model.constraints = {Bounds({}, walls[k])};
      by_hand.step(model, Vector2d(2, 2));
      filter.step(varying.at(track, k), Vector2d(2, 2));
      require(filter.state() == by_hand.state(), "a varying model is the model of each step");
    }
  }
  require_refusal("only 3 steps", [&] { varying.at(3); });
  require_refusal("only 2 tracks", [&] { varying.at(2, 0); });
  require_refusal("VaryingModel", [&] { constrained({Bounds({}, per_step(walls))}); });
}

void check_qp() {
  QpSolver solver;
  require_near(solver.solve(Matrix2d::Identity(), Vector2d(-3, -4), {Inequality({1, 1}, 1)}),
               Vector2d(0, 1), "a QP");
  require_refusal("P must have shape", [&] { solver.solve(MatrixXd::Ones(2, 3), Vector2d(1, 1)); });
}

void check_slips() {
  const Vector2d z(5, 6);
  const auto stepped = [&](const Model& model) {
    Filter filter(model, Vector2d(3, 4), Matrix2d::Identity());
    filter.step(model, z.head(model.R.size()));
    return VectorXd(filter.state());
  };
  Model model = still_model();
  require_refusal("semidefinite", [&] { model.R = -Matrix2d::Identity(); });
  require_near(stepped(model), Vector2d(4, 5), "a refused covariance leaves the old one");
  model.H = model.H.matrix().view().topRows(1);
  model.R = 1;
  require_near(stepped(model), Vector2d(4, 4), "a part of a matrix may replace it");
  model.H = Eigen::RowVector2d(kMissing, 0);
  require_refusal("H must be finite", [&] { stepped(model); });
  require_refusal("must not exceed", [&] { model.constraints.add_row(z, {1, -1}); });
  Options options;
  options.gate = 9.21;
  require_refusal("probability", [&] { Filter(2, options); });

  model = still_model();
  const Model kept = std::move(model);
  model.F = Vector2d(1, 1).asDiagonal();  // NOLINT(bugprone-use-after-move): that is the test
  model.H = model.F.matrix().view();
  model.Q = Matrix2d::Zero();
  model.R = Matrix2d::Identity();
  model.h = nullptr;
  model.constraints = Bounds(z.array() - 9, z.array() + 9);
  require(stepped(model) == stepped(kept), "a model can be filled again after a move");

  Filter filter(kept, z, Matrix2d::Identity());
  model.h = [&](const Vector2d& x) {
    filter.predict(kept);
    return x;
  };
  require_refusal<std::logic_error>("inside a call", [&] { filter.step(model, z); });

  VaryingModel varying(2, kept);
  varying.set(Part::kH, Eigen::RowVector2d(1, 0));
  varying.set(Part::kR, 1.0);
  varying.at(0);
  varying.set(Part::kH, Matrix2d::Identity());
  require(stepped(varying.at(0)) == stepped(kept), "a number for R follows the size of H");
}

// Each step's lambda has its own gain, and the first state alone reaches the bound.
void check_horizon() {
  Model model;
  model.Q = 0;
  model.H = Eigen::Matrix<double, 1, 1>(1);
  model.R = 0.01;
  model.constraints = Bounds(-kInfinity, 0.5);
  Options options;
  options.method = Method::moving_horizon(3);
  Filter filter(model, VectorXd::Zero(1), MatrixXd::Identity(1, 1), options);
  for (const double gain : {0.5, 0.4, 0.2}) {
    model.f = [gain](const VectorXd& x) { return gain * x[0]; };
    filter.step(model, 1.0);
  }
  require_near(filter.window().view(), Eigen::Vector3d(0.5, 0.2, 0.04), "the window", 1e-9);
  options.method.steps = 0;
  require_refusal("1 to 10000 steps", [&] { Filter(1, options); });
}

void check_maps() {
  Model model;
  model.constraints = {Corridor({MatrixXd{{-50, 2}, {50, 2}}, MatrixXd{{10, -50}, {10, 50}}}, 0.5)};
  const Filter filter(model, Eigen::Vector2d::Zero(), Eigen::Vector2d(100, 0.01));
  require_near(filter.state(), Eigen::Vector2d(9.5, 0), "the nearest road", 1e-12);
  require(Report(filter).active.at(0).label.row == 1, "the report names the piece");
  require_refusal("crosses itself",
                  [] { const Area bow(MatrixXd{{0, 0}, {2, 2}, {2, 0}, {0, 2}}); });
  model.constraints = {Area(MatrixXd{{0, 0}, {1, 0}, {0, 1}}, {}, {1, 2})};
  require_refusal("which has 2", [&] {
    const Filter other(model, Eigen::Vector2d::Zero(), Matrix2d::Identity());
  });
}

}  // namespace
}  // namespace kalbound::testing

int main() {
  using namespace kalbound::testing;
  check_constraints();
  check_released_calls();
  check_functions();
  check_varying_model();
  check_qp();
  check_slips();
  check_horizon();
  check_maps();
}
