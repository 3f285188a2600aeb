// After two quiet steps have sized the buffers, a step allocates nothing, whatever it meets.
//
// malloc itself is counted, so that Eigen's temporaries show as well as the containers'. That
// needs glibc, and no sanitizer.
#include <cstddef>
#include <vector>

#include "problems.hpp"

namespace {

std::size_t allocations = 0;

}  // namespace

// NOLINTBEGIN(bugprone-reserved-identifier,cert-*,readability-*): glibc's names
extern "C" {
void* __libc_malloc(std::size_t size);
void* __libc_calloc(std::size_t count, std::size_t size);
void* __libc_realloc(void* pointer, std::size_t size);
void* __libc_memalign(std::size_t alignment, std::size_t size);

void* malloc(std::size_t size) noexcept { return ++allocations, __libc_malloc(size); }
void* calloc(std::size_t count, std::size_t size) noexcept {
  return ++allocations, __libc_calloc(count, size);
}
void* realloc(void* pointer, std::size_t size) noexcept {
  return ++allocations, __libc_realloc(pointer, size);
}
void* aligned_alloc(std::size_t alignment, std::size_t size) noexcept {
  return ++allocations, __libc_memalign(alignment, size);
}
}
// NOLINTEND(bugprone-reserved-identifier,cert-*,readability-*)

namespace kalbound::testing {
namespace {

void check(int n, bool has_equality, const Options& options, const std::string& name) {
  constexpr int kWarmUp = 2;
  constexpr int kSteps = 500;
  const int m = n / 2 + 1;
  Random random;
  const Model model = make_model(random, n, m, has_equality);
  std::vector<Eigen::VectorXd> zs(kSteps);
  for (Eigen::VectorXd& z : zs) z = random.measurement(m);
  const std::size_t at_start = allocations;
  Filter filter = make_filter(random, model, options);
  for (int k = 0; k < kWarmUp; ++k) filter.step(model, Vector(m).data());
  require(allocations > at_start, "the counter sees allocations");

  const std::size_t before = allocations;
  int moved = 0;
  for (int k = kWarmUp; k < kSteps; ++k) {
    filter.step(model, zs[k].data());
    moved += static_cast<int>(filter.snapshot().has_moved);
  }
  const std::size_t made = allocations - before;
  require(moved > kSteps / 4, "the constraints are active");
  require(made == 0, name + " allocates nothing at n = " + std::to_string(n));
}

// From the step that fills the window, and with lambdas that the window must keep.
void check_horizon(int n, bool has_equality, int steps, bool is_nonlinear) {
  constexpr int kSteps = 200;
  const int m = n / 2 + 1;
  Random random;
  Model model = make_model(random, n, m, has_equality);
  const Eigen::MatrixXd slope = 0.8 * Eigen::MatrixXd::Identity(n, n);
  if (is_nonlinear) {
    model.f = {[](const auto& x) { return 0.8 * x.array().sin(); },
               [&slope](const auto& x) { return slope * x.array().cos().matrix().asDiagonal(); }};
  }
  Options options;
  options.method = Method::moving_horizon(steps, 2);
  Filter filter = make_filter(random, model, options);
  std::vector<Eigen::VectorXd> zs(kSteps);
  for (Eigen::VectorXd& z : zs) z = random.measurement(m);
  for (int k = 0; k < steps; ++k) filter.step(model, Vector(m).data());

  const std::size_t before = allocations;
  int held = 0;
  for (const Eigen::VectorXd& z : zs) {
    filter.step(model, z.data());
    held += static_cast<int>(filter.snapshot().solution.iterations > 2);
  }
  const std::size_t made = allocations - before;
  require(held > kSteps / 8, "the limits are reached");
  require(made == 0, "a horizon of " + std::to_string(steps) +
                         " allocates nothing at n = " + std::to_string(n));
}

void check_all(int n, bool has_equality) {
  const auto check_with = [&](const char* name, auto&& change) {
    Options options;
    change(options);
    check(n, has_equality, options, name);
  };
  check_with("the default", [](Options& /*options*/) {});
  check_with("W = I", [n](Options& options) { options.method.inverse_weight.set_identity(n); });
  check_with("the restricted gain",
             [](Options& options) { options.method.kind = Method::Kind::kRestrictedGain; });
  check_with("truncation",
             [](Options& options) { options.method.kind = Method::Kind::kTruncation; });
  check_with("the anytime solver", [](Options& options) { options.method.max_iterations = 2; });
  check_with("no feedback", [](Options& options) { options.method.feedback = false; });
  check_with("a projected prediction",
             [](Options& options) { options.prediction = Options::Prediction::kProject; });
  check_with("look-ahead", [](Options& options) { options.look_ahead = 2; });
  check_with("the square-root form", [](Options& options) { options.square_root = true; });
  for (const int steps : {5, 40}) {
    if (n <= 5) check_horizon(n, has_equality, steps, false);
    if (n <= 5) check_horizon(n, has_equality, steps, true);
  }
}

}  // namespace
}  // namespace kalbound::testing

int main() {
  for (const int n : {2, 4, 5, 8, 12, 16, 21}) {
    for (const bool has_equality : {false, true}) kalbound::testing::check_all(n, has_equality);
  }
  kalbound::testing::check(30, false, {}, "a dense step");
}
