// A loop that passes the same keywords to every call pays for their values alone.
//
// It accepts whole float64 matrices, and floats for traced functions. Anything else takes a Call,
// which ends the routine.
#pragma once

#include <array>
#include <cstdint>
#include <utility>

#include "inputs.hpp"
#include "kalbound/filter.hpp"
#include "kalbound/varying_model.hpp"

namespace kalbound::python {

class Routine {
 public:
  static constexpr int kMaxKeywords = 6;

  Routine() = default;
  Routine(const Routine&) = delete;  // its inputs point into it
  Routine& operator=(const Routine&) = delete;
  ~Routine() = default;

  // Whether the call before looked like this one. A mistake costs only time.
  bool is_recurring(const Keywords& keywords, Verb verb, int size) {
    auto look = 4 * static_cast<std::uintptr_t>(size) + static_cast<std::uintptr_t>(verb);
    for (Index i = 0; i < keywords.count; ++i)
      look = 31 * look + reinterpret_cast<std::uintptr_t>(keywords.names[i]);
    return std::exchange(last_look_, look) == look && keywords.count <= kMaxKeywords;
  }

  void forget() { count_ = -1; }
  // To learn a call: begin(), add each keyword, bind the functions to inputs(), and then settle().
  void begin() { inputs_.clear(); }
  void add_matrix(int position, py::handle name, Part part) {
    entries_[position] = {py::reinterpret_borrow<py::object>(name), part, false, 0};
  }
  void add_number(int position, py::handle name, double number) {
    entries_[position] = {py::reinterpret_borrow<py::object>(name), Part::kU, true, number};
    inputs_.emplace_back(name, py::handle()).numbers.borrow().data = &entries_[position].number;
  }
  Inputs& inputs() { return inputs_; }
  void settle(Index count, Verb verb, int size) {
    count_ = count;
    verb_ = verb;
    size_ = size;
  }

  // Gives the values to `model`. If it returns false, the call is not the routine's.
  EIGEN_ALWAYS_INLINE bool repeat(const Keywords& keywords, Verb verb, int size,
                                  VaryingModel& model) {
    if (keywords.count != count_ || verb != verb_ || size != size_) return false;
    for (Index i = 0; i < count_; ++i) {
      Entry& entry = entries_[i];
      PyObject* value = keywords.values[i];
      if (keywords.names[i] != entry.name.ptr()) return false;
      if (entry.is_number) {
        if (!PyFloat_Check(value)) return false;
        entry.number = PyFloat_AS_DOUBLE(value);
        continue;
      }
      Series& matrix = model.edit(entry.part);
      const bool is_sensor = entry.part == Part::kH || entry.part == Part::kR;
      if (!borrow_directly(value, 2, matrix) || matrix.first().ndim != 2 ||
          (is_sensor && matrix.first().shape[0] != size))
        return false;
    }
    model.expect_other_inputs();
    return true;
  }

 private:
  struct Entry {
    py::object name;
    Part part = Part::kU;
    bool is_number = false;
    double number = 0;
  };

  Index count_ = -1;
  Verb verb_ = Verb::kStep;
  int size_ = -1;
  std::array<Entry, kMaxKeywords> entries_;
  Inputs inputs_;
  std::uintptr_t last_look_ = 0;
};

}  // namespace kalbound::python
