// The extension module. entry.cpp gives it its name.
#include "filter_core.hpp"

PYBIND11_MODULE(kalbound_core, module) {
  using namespace kalbound::python;
  // NOLINTNEXTLINE(performance-unnecessary-value-param): pybind11 fixes the signature
  py::register_local_exception_translator([](std::exception_ptr error) {
    try {
      if (error) std::rethrow_exception(error);
    } catch (const std::exception&) {
      translate_exception();
    }
  });
  find_numpy_types();
  module.attr("MAX_SIZE") = kalbound::kMaxSize;
  bind_filter(module);
  bind_record(module);
  bind_bank(module);
  bind_fusion(module);
  bind_interacting(module);
  bind_solvers(module);
  bind_program(module);
  bind_map(module);
}
