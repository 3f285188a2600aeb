// An array with values of its own in each lane: a traced function's result, or one given per track.
#pragma once

#include <array>
#include <memory>
#include <vector>

#include "estimators/bank/lane_masks.hpp"
#include "kalbound/varying_model.hpp"
#include "model/traced_function.hpp"

namespace kalbound {

// Where in a Series each lane finds its values.
struct LanePlaces {
  using Pointers = std::array<const double*, kLanes>;

  std::array<Index, kLanes> tracks{};
  Index step = 0;

  Pointers in(const Series& series) const {
    Pointers found;
    KALBOUND_UNROLL
    for (int lane = 0; lane < kLanes; ++lane) found[lane] = series.data({tracks[lane], step});
    return found;
  }
};

// A matrix whose entries are among some registers, as Rows is to the kernels.
struct LaneRows {
  struct LaneRow {
    const double* registers;
    const int* sources;
    const int* columns;
    int count;

    KALBOUND_INLINE LanePack weight(int column) const {
      return AnyLanes::at(registers, sources[column]);
    }
  };

  const double* registers;
  const int* sources;  // in C order
  const Rows* pattern;

  KALBOUND_INLINE LaneRow row(int i) const {
    const Row own = pattern->row(i);
    return {registers, sources + Index{i} * pattern->cols(), own.columns, own.count};
  }
};

class LaneValues {
 public:
  // Each says where the values come from, which must outlive the calls to load(). They return
  // false for a function that is not traced.
  bool take(const Function& function);
  bool take(const VaryingModel& source, Part part);

  // x is for a function of the state. Returns the mask of the lanes in which an input or a value is
  // not finite, or a time step is negative.
  LanePack load(const LanePlaces& places, const double* x, bool with_jacobian);

  const View& shape() const { return shape_; }
  // How many states it reads.
  int states() const { return program_ ? program_->states() : 0; }
  // Entries are numbered in C order.
  LanePack at(int entry) const { return AnyLanes::at(registers_.data(), sources_[entry]); }
  bool is_always_zero(int entry) const;
  LaneRows jacobian() const {
    return {registers_.data(), program_->derivatives().data(), &program_->pattern()};
  }
  LaneRows as_matrix(int cols);

 private:
  // An array per track, whose entries go to the registers from `first` on.
  struct Feed {
    const Series* values;
    int first, count;
  };

  void take(const Series& values);
  void add_feed(const Series& values, int first);

  std::shared_ptr<const Program> program_;  // null for a plain array
  View shape_;
  Buffer registers_;
  std::vector<int> sources_;  // the register of each entry
  std::vector<int> varying_;  // those of a program that need a check
  std::vector<Feed> feeds_;
  std::vector<Index> offsets_;  // of the entries of one feed after another
  Rows pattern_;                // without rows until it is asked for
};

}  // namespace kalbound
