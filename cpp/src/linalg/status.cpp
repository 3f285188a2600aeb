#include "kalbound/status.hpp"

#include <algorithm>
#include <tuple>
#include <utility>

namespace kalbound {
namespace {

const std::vector<Label>& sorted(std::vector<Label>& rows) {
  std::sort(rows.begin(), rows.end(), [](const Label& a, const Label& b) {
    return std::tie(a.ahead, a.constraint, a.row) < std::tie(b.ahead, b.constraint, b.row);
  });
  return rows;
}

std::string describe(std::string text, const std::vector<Label>& rows) {
  for (std::size_t i = 0; i < rows.size(); ++i) {
    if (i > 0) text += i + 1 == rows.size() ? " and " : ", ";
    text += "constraints[" + std::to_string(rows[i].constraint) + "] row " +
            std::to_string(rows[i].row);
  }
  return text;
}

std::string shape(int rows, int cols) {
  return "(" + std::to_string(rows) + ", " + std::to_string(cols) + ")";
}

}  // namespace

InfeasibleError::InfeasibleError(std::vector<Label> rows)
    : InfeasibleError(std::move(rows), "the constraints are infeasible: no state satisfies ") {}

InfeasibleError::InfeasibleError(std::vector<Label> rows, const std::string& opening)
    : std::runtime_error(describe(opening, sorted(rows))), rows_(std::move(rows)) {}

void throw_wrong_shape(const std::string& what, int rows, int cols, int due_rows, int due_cols) {
  throw std::invalid_argument(what + " must have shape " + shape(due_rows, due_cols) + ", got " +
                              shape(rows, cols));
}

void throw_wrong_size(const std::string& what, int size, int due) {
  throw std::invalid_argument(what + " must have shape (" + std::to_string(due) + ",), got (" +
                              std::to_string(size) + ",)");
}

}  // namespace kalbound
