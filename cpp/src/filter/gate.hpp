// The chi-square test that rejects outliers.
#pragma once

#include <vector>

namespace kalbound {

class Gate {
 public:
  // A probability of zero lets everything through.
  explicit Gate(double probability) : probability_(probability) {}

  bool is_open() const { return probability_ <= 0; }
  bool rejects(double nis, int degrees) {
    return !is_open() && degrees > 0 && nis > threshold(degrees);
  }

 private:
  double threshold(int degrees);

  double probability_;
  std::vector<double> thresholds_;  // by degrees of freedom; zero until first needed
};

}  // namespace kalbound
