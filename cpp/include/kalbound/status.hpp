// What a call has to say about its result: flags when it succeeded, exceptions when it did not.
#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>
#include <vector>

namespace kalbound {

// A set of the flags below. The values are stored in users' pickles: never renumber them.
using Status = std::uint16_t;

inline constexpr Status kOk = 0;
// The update had no measurement, or every entry of it was missing.
inline constexpr Status kNoMeasurement = 1;
// The constraints cannot be met within the range of P: this is the limit for P + eI as e -> 0.
inline constexpr Status kOutsideRange = 2;
// The restricted gain had no innovation to work with, and projected with W = I.
inline constexpr Status kNoGain = 4;
// The anytime solver used its budget: feasible, but perhaps not optimal.
inline constexpr Status kIterationLimit = 8;
// Look-ahead rows conflicted with the present constraints, and the horizon was shortened.
inline constexpr Status kLookAheadDropped = 16;
// The NIS exceeded the gate, and the measurement was skipped.
inline constexpr Status kGated = 32;
// An iteration ended on a feasible point without meeting its tolerance.
inline constexpr Status kNotConverged = 64;
// A bank's track failed, for the reason of the matching exception, and was left as it was.
inline constexpr Status kInvalidInput = 128;
inline constexpr Status kInfeasible = 256;
inline constexpr Status kNumerical = 512;
inline constexpr Status kFailed = kInvalidInput | kInfeasible | kNumerical;
// A time-stamped sample was older than the delay allows, and was skipped.
inline constexpr Status kTooLate = 1024;

// Row `row` of the caller's constraint number `constraint`, imposed `ahead` steps from now.
struct Label {
  int constraint = 0;
  int row = 0;
  int ahead = 0;
};

// No state satisfies all of `rows`.
class InfeasibleError : public std::runtime_error {
 public:
  explicit InfeasibleError(std::vector<Label> rows);
  // The message names the rows after `opening`.
  InfeasibleError(std::vector<Label> rows, const std::string& opening);
  const std::vector<Label>& rows() const { return rows_; }

 private:
  std::vector<Label> rows_;
};

// Double precision cannot deliver the answer. The message gives the likely cause.
class NumericalError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// A model function returned NaN or infinity.
class DomainError : public std::invalid_argument {
 public:
  using std::invalid_argument::invalid_argument;
};

// Throw std::invalid_argument, naming `what`. Out of line, to keep the callers small.
[[noreturn]] void throw_wrong_shape(const std::string& what, int rows, int cols, int due_rows,
                                    int due_cols);
[[noreturn]] void throw_wrong_size(const std::string& what, int size, int due);

}  // namespace kalbound
