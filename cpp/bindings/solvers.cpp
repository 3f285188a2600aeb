// The functions that need no filter: constrain(), solve_qp() and the constraints' argument checks.
#include <algorithm>
#include <cmath>
#include <exception>
#include <memory>
#include <optional>

#include "estimators/corrector.hpp"
#include "filter_core.hpp"
#include "kalbound/qp.hpp"

namespace kalbound::python {
namespace {

// Workspaces up to this size are kept for the next call.
constexpr int kSmall = 64;

// After an overflow its padding may hold NaN.
bool is_worth_keeping(int n) { return n <= kSmall && std::uncaught_exceptions() == 0; }

struct ConstrainWork {
  Corrector corrector;

  bool tidy() const { return is_worth_keeping(corrector.estimate().size()); }
};

py::dict constrain(py::handle x, py::handle P, py::handle constraints, py::handle method,
                   py::handle start) {
  const Array mean = read_array(x, "x");
  const int n = checked_size(mean.view.unnested().length(), "x");
  if (n == 0) throw std::invalid_argument("x must have at least one entry");
  const Array covariance = read_array(P, "P");
  const Array earlier = start.is_none() ? Array() : read_array(start, "start");

  VaryingModel model(n);
  Inputs none;
  Held held;
  ConstraintCallbacks callbacks;
  read_constraints(constraints, n, {}, held, model.edit_constraints(), callbacks);
  bind_constraints(callbacks, {none, {}, held}, model.model().constraints.nonlinear);
  const Loan<ConstrainWork> work;
  Corrector& corrector = work->corrector;
  corrector.constrain(model.at(0), read_method(method, n, "weight"), mean.view, covariance.view,
                      earlier.owner ? &earlier.view : nullptr);
  const py::dict fields = describe(corrector.solution());
  fields["x"] = to_array(corrector.estimate().x);
  fields["P"] = to_array(corrector.estimate().P);
  return fields;
}

struct QpWork {
  QpSolver solver;
  Polyhedron set;
  Matrix P;
  Vector q, row;

  bool tidy() const { return is_worth_keeping(q.size()); }
};

// Returns the number of rows.
Index add_rows(py::handle matrix, py::handle limits, bool is_equality, QpWork& work) {
  const char* matrix_name = is_equality ? "A" : "C";
  const char* limits_name = is_equality ? "b" : "d";
  if (matrix.is_none() != limits.is_none()) {
    throw py::type_error(std::string(matrix_name) + " and " + limits_name +
                         " must be given together");
  }
  if (matrix.is_none()) return 0;
  const int n = work.q.size();
  const Array rows = read_array(matrix, matrix_name);
  Array values = read_array(limits, limits_name);
  values.view = values.view.unnested();
  const View view = as_matrix(rows.view, matrix_name, -1, n);
  if (!values.view.is_vector() || values.view.length() != view.shape[0]) {
    throw_shape(limits_name, "(" + std::to_string(view.shape[0]) + ",)", values.view);
  }
  View row = view.without_leading(1);
  for (Index i = 0; i < view.shape[0]; ++i, row.data += view.strides[0]) {
    const double limit = values.view.entry(i);
    read_vector(row, matrix_name, n, work.row);
    if (!std::isfinite(limit) && (is_equality || limit != kInfinity)) {
      throw std::invalid_argument(is_equality ? "b must be finite"
                                              : "d must be finite, or +inf for no limit");
    }
    work.set.add_row(work.row.data(), {is_equality ? limit : -kInfinity, limit},
                     {is_equality ? 0 : 1, static_cast<int>(i), 0});
  }
  return view.shape[0];
}

// Returns (x, the multipliers of A's rows and then C's, the number of A's rows, C's active rows,
// iterations).
py::tuple solve_qp(py::handle P, py::handle q, py::handle A, py::handle b, py::handle C,
                   py::handle d) {
  const Array linear = read_array(q, "q");
  const int n = checked_size(linear.view.unnested().length(), "q");
  if (n == 0) throw std::invalid_argument("q must have at least one entry");
  const Loan<QpWork> work;
  read_vector(linear.view, "q", n, work->q);
  read_matrix(read_array(P, "P").view, "P", n, n, work->P);
  work->set.reset(n);
  const Index equalities = add_rows(A, b, true, *work);
  const Index inequalities = add_rows(C, d, false, *work);
  {
    std::optional<ReleasedGil> released;
    if (n > kSmall) released.emplace();
    work->solver.solve(work->P, work->q, work->set);
  }
  const Solution& solution = work->solver.solution();
  std::vector<double> multipliers(equalities + inequalities, 0.0);
  std::vector<Index> active;
  for (const ActiveRow& row : solution.active) {
    multipliers[row.label.constraint * equalities + row.label.row] = row.multiplier;
    if (row.label.constraint == 1) active.push_back(row.label.row);
  }
  std::sort(active.begin(), active.end());
  py::tuple rows(active.size());
  for (std::size_t i = 0; i < active.size(); ++i) rows[i] = active[i];
  return py::make_tuple(to_array(work->solver.x()),
                        to_array(multipliers.data(), static_cast<int>(multipliers.size())),
                        equalities, rows, solution.iterations);
}

// A read-only float64 copy. Of the values that are not finite, only `infinity` may occur in it.
py::object frozen(py::handle value, const char* name, double infinity) {
  const Array array = read_array(value, name);
  const View& view = array.view;
  py::array_t<double> copy(std::vector<Index>(view.shape.begin(), view.shape.begin() + view.ndim));
  double* data = copy.mutable_data();
  const auto is_allowed = [infinity](double entry) {
    return std::isfinite(entry) || entry == infinity;
  };
  if (!view.copy_to(data) && !std::all_of(data, data + copy.size(), is_allowed)) {
    const std::string exception =
        infinity == 0 ? "" : (infinity > 0 ? ", or +inf for no limit" : ", or -inf for no limit");
    throw std::invalid_argument(std::string(name) + " must be finite" + exception +
                                ", but it holds NaN or infinity");
  }
  return read_only(std::move(copy));
}

// True if lower <= upper throughout. False if not, or if that takes NumPy's broadcasting to see.
bool is_plainly_ordered(py::handle lower, py::handle upper) {
  const Array below = read_array(lower, "lower");
  const Array above = read_array(upper, "upper");
  const View& a = below.view;
  const View& b = above.view;
  if (a.ndim > 1 || b.ndim > 1 || (a.length() != b.length() && a.length() != 1 && b.length() != 1))
    return false;
  for (Index i = 0; i < (a.length() == 1 ? b.length() : a.length()); ++i) {
    if (a.entry(i) > b.entry(i)) return false;
  }
  return true;
}

}  // namespace

void bind_solvers(py::module_& module) {
  module.def("constrain", &constrain);
  module.def("solve_qp", &solve_qp);
  module.def("frozen", &frozen);
  module.def("is_plain", [](py::handle value) { return is_plain(value); });
  module.def("is_plainly_ordered", &is_plainly_ordered);
}

}  // namespace kalbound::python
