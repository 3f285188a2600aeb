#include "estimators/run/partition.hpp"

#include <algorithm>
#include <numeric>

namespace kalbound {
namespace {

// Disjoint sets, each named after its first member.
class Ties {
 public:
  explicit Ties(int n) : parents_(n) { std::iota(parents_.begin(), parents_.end(), 0); }

  int first_of(int j) {
    while (parents_[j] != j) j = parents_[j] = parents_[parents_[j]];
    return j;
  }
  // State i, with every state for which the row has an entry.
  void join(int i, const double* row) {
    for (int j = 0; j < static_cast<int>(parents_.size()); ++j) {
      if (row[j] == 0) continue;
      const int a = first_of(i);
      const int b = first_of(j);
      parents_[std::max(a, b)] = std::min(a, b);
    }
  }

 private:
  std::vector<int> parents_;
};

// A row of zeros may go with any.
int first_state(Row h) { return h.count > 0 ? h.columns[0] : 0; }

}  // namespace

Partition::Partition(const Model& model, const Matrix& P) {
  const int n = P.rows();
  Ties ties(n);
  for (const Matrix* square : {&model.F.matrix(), &model.Q.matrix(), &P}) {
    for (int i = 0; i < n; ++i) ties.join(i, square->row(i));
  }
  for (int i = 0; i < model.H.rows(); ++i)
    ties.join(first_state(model.H.row(i)), model.H.row(i).values);

  std::vector<int> counts(n);
  for (int j = 0; j < n; ++j) {
    const int first = ties.first_of(j);
    const int block = first == j ? blocks++ : states[first].block;
    states.push_back({block, counts[block]++});
    largest = std::max(largest, counts[block]);
  }
  counts.assign(blocks, 0);
  for (int i = 0; i < model.H.rows(); ++i) {
    const int block = states[first_state(model.H.row(i))].block;
    entries.push_back({block, counts[block]++});
  }
}

bool Partition::separates(const Matrix& P) const {
  for (int i = 0; i < P.rows(); ++i) {
    for (int j = 0; j < P.rows(); ++j) {
      if (P(i, j) != 0 && states[i].block != states[j].block) return false;
    }
  }
  return true;
}

}  // namespace kalbound
