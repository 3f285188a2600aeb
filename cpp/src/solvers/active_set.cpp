#include "solvers/active_set_kernels.hpp"

namespace kalbound {

void ActiveSet::reset(int n) {
  members.resize(n + 1);
  U.reset(n + 1, n);
  W.reset(n + 1, n);
  L.reset(n + 1, n);
  for (Vector* vector : {&shares, &spare_u_, &spare_w_}) vector->reset(n);
  columns_.resize(n);
}

void ActiveSet::factor_equalities(const Polyhedron& set, const Matrix& G) {
  const AnySize shape{set.dimension()};
  count = 0;
  for (int id = shape.n; id < set.ids(); ++id) {
    if (set.is_equality(id) &&
        offer(shape, {G, false}, set.rows().row(id - shape.n)) == Candidate::kIndependent) {
      members[count++].id = id;
    }
  }
}

}  // namespace kalbound
