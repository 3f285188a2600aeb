// The native base of Python's filter classes.
#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <memory>
#include <utility>

#include "call.hpp"
#include "kalbound/detail/bank.hpp"

namespace kalbound {
class Program;
struct Record;
struct Window;
}  // namespace kalbound

namespace kalbound::python {

// Whether an object is inside a call. Read and written with the GIL held.
class Occupancy {
 public:
  // Refuses a second call: from another thread, or from a callback of the first.
  class Guard {
   public:
    explicit Guard(Occupancy& occupancy) : occupancy_(occupancy) {
      occupancy.check_idle();
      occupancy.is_busy_ = true;
      ++occupancy.calls_;
    }
    Guard(const Guard&) = delete;
    Guard& operator=(const Guard&) = delete;
    ~Guard() { occupancy_.is_busy_ = occupancy_.is_unlocked_ = false; }
    // The call will release the GIL, so that even reading would race.
    void exclude_readers() { occupancy_.is_unlocked_ = true; }

   private:
    Occupancy& occupancy_;
  };

  bool is_busy() const { return is_busy_; }
  std::uint64_t calls() const { return calls_; }
  void check_idle() const {
    if (is_busy_) throw_busy();
  }
  void check_readable() const {
    if (is_unlocked_) throw_busy();
  }

 private:
  [[noreturn]] static void throw_busy();

  std::uint64_t calls_ = 0;
  bool is_busy_ = false;
  bool is_unlocked_ = false;
};

struct StoredModel {
  explicit StoredModel(Settings given) : settings(std::move(given)), cache(settings) {}

  // Calls body(model) with the stored constraints that need no inputs.
  template <class Body>
  auto for_start(Body&& body) {
    if (const Model* plain = cache.plain(-1)) return body(*plain);
    const Use use = Use::of_start();
    Call call(settings, cache, {}, use);
    return body(call.only_model());
  }

  Settings settings;
  ModelCache cache;
};

using SpareRecords = std::array<py::object, 2>;
using Visitor = std::function<void(py::handle)>;

struct FilterCore {
  FilterCore(int n, const py::dict& options);

  // Throws unless configure() has run.
  StoredModel& stored() const {
    if (!model) throw py::type_error("this filter has not been initialised");
    return *model;
  }

  const Vector& state() const { return filter.x(); }

  // For the garbage collector.
  void show(const Visitor& visit) const;
  void release();

  Filter filter;
  bool is_nonlinear;
  std::unique_ptr<StoredModel> model;
  Occupancy occupancy;

  // For their memory.
  Vector z, assigned_x;
  Covariance assigned_P;
  ArrayRecycler results;
  SpareRecords records;
};

// The value in an instance of a bound class, without pybind11's search for its type. Null if its
// __init__ never ran.
template <class T>
T* value_of(PyObject* object) {
  auto* instance = reinterpret_cast<py::detail::instance*>(object);
  if (!instance->simple_layout) return py::handle(object).cast<T*>();
  return instance->simple_holder_constructed ? static_cast<T*>(instance->simple_value_holder[0])
                                             : nullptr;
}

// What a filter shows may differ from what it carries, so an estimate that comes back as it was
// shown changes nothing.
void assign_x(FilterCore& core, py::handle x);
void assign_P(FilterCore& core, py::handle P);
// A kalbound.Report, whose Record `take` writes.
py::object make_report(SpareRecords& spares, const std::function<void(Record&)>& take);
// Returns null if the measurement is missing as a whole.
const double* read_measurement(py::handle value, Vector& z);

// The parts of a pickle.
py::tuple save_estimate(const Gaussian& estimate);
void restore_estimate(const py::tuple& saved, const Space& space, Gaussian& estimate);
py::tuple save_program(const Program& program);
std::shared_ptr<Program> restore_program(const py::tuple& saved);
py::tuple save_map(const plane::Map& map);
std::shared_ptr<plane::Map> restore_map(const py::tuple& saved);

// Whether its window holds Python functions, which need the GIL.
bool keeps_python(const Filter& filter);
// Visits the description of each.
void show_window(const Window& window, const Visitor& visit);
void show_window(const Filter& filter, const Visitor& visit);

Method read_method(py::handle method, int n, const char* name);
py::dict describe(const Solution& solution);
Outputs read_outputs(const py::dict& arrays, Index count, const Space& space);
// An array of (steps, m), or with `tracks` (tracks, steps, m). A size of zero: all missing.
Measurements read_measurements(const Array& array, Index tracks, Index steps);

// Sets the Python error for the exception in flight.
void translate_exception();

void bind_filter(py::module_& module);
void bind_verbs(py::handle type);
void bind_runs(py::class_<FilterCore>& type);
void bind_window(py::class_<FilterCore>& type);
void bind_record(py::module_& module);
void bind_bank(py::module_& module);
void bind_fusion(py::module_& module);
void bind_interacting(py::module_& module);
void bind_solvers(py::module_& module);
void bind_program(py::module_& module);
void bind_map(py::module_& module);

}  // namespace kalbound::python
