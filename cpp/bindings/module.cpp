// The extension module. It is built once per instruction set, under the name KALBOUND_MODULE.
#include "filter_core.hpp"

PYBIND11_MODULE(KALBOUND_MODULE, module) {
  using namespace kalbound::python;
  // NOLINTNEXTLINE(performance-unnecessary-value-param): pybind11 fixes the signature
  py::register_local_exception_translator([](std::exception_ptr error) {
    try {
      if (error) std::rethrow_exception(error);
    } catch (const std::exception&) {
      translate_exception();
    }
  });
  module.attr("MAX_SIZE") = kMaxSize;
  bind_filter(module);
  bind_bank(module);
  bind_solvers(module);
  bind_program(module);
}
