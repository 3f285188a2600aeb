// A list of Python's constraint objects, read into the core's.
#pragma once

#include <vector>

#include "callback.hpp"
#include "kalbound/constraints.hpp"

namespace kalbound::python {

struct ConstraintCallback {
  int index;  // in the list
  Callback callback;
};
using ConstraintCallbacks = std::vector<ConstraintCallback>;

// maps.cpp. From one of the extension's maps, and a pair of entries.
MapConstraint read_map(py::handle map, py::handle position);

// Whether it is one of kalbound's own constraints, or a list or tuple of them.
bool is_constraint(py::handle value);
bool is_constraint_list(py::handle value);
// From either. The results look into what this adds to `held`. Their functions are left to
// bind_constraints().
void read_constraints(py::handle list, int n, const Axes& axes, Held& held,
                      std::vector<Constraint>& constraints, ConstraintCallbacks& callbacks);
// `functions` must be empty, or from an earlier call with the same callbacks.
void bind_constraints(const ConstraintCallbacks& callbacks, const Supply& supply,
                      std::vector<NonlinearConstraint>& functions);

}  // namespace kalbound::python
