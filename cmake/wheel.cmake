# The extension modules: a portable one, and on x86-64 one for AVX2 and FMA.
#
# They are separate shared objects because Eigen compiled twice into one breaks the one-definition
# rule. The bindings hold no arithmetic, and are compiled once for both.

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

# The pinned Eigen, and never one that the system happens to have.
execute_process(COMMAND "${Python_EXECUTABLE}" -m cmeel cmake
  OUTPUT_VARIABLE eigen_prefix OUTPUT_STRIP_TRAILING_WHITESPACE RESULT_VARIABLE eigen_missing)
if(eigen_missing)
  message(FATAL_ERROR "The build needs the Python package cmeel-eigen: see pyproject.toml")
endif()
find_package(Eigen3 3.4 REQUIRED CONFIG PATHS "${eigen_prefix}" NO_DEFAULT_PATH)

set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
add_compile_definitions(EIGEN_MPL2_ONLY)

add_library(bindings OBJECT)
kalbound_add_group(bindings cpp/bindings calls
  arrays series binding python_function constraint_list frame verbs errors)
kalbound_add_group(bindings cpp/bindings classes filter_core runs bank_core solvers programs)
target_include_directories(bindings PUBLIC cpp/include cpp/src)
target_link_libraries(bindings PUBLIC pybind11::module Eigen3::Eigen)
kalbound_set_warnings(bindings)
if(NOT MSVC)
  target_compile_options(bindings PRIVATE -O2)
endif()

function(kalbound_add_module name avx2)
  kalbound_add_core(core${name} ${avx2})
  pybind11_add_module(${name} NO_EXTRAS cpp/bindings/module.cpp)
  target_compile_definitions(${name} PRIVATE KALBOUND_MODULE=${name})
  target_link_libraries(${name} PRIVATE bindings core${name})
  kalbound_set_warnings(${name})
  install(TARGETS ${name} LIBRARY DESTINATION kalbound)
endfunction()

kalbound_add_module(_core OFF)

# Asks the compiler, because CMAKE_SYSTEM_PROCESSOR names the host when cross-compiling.
include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #if !defined(__x86_64__) && !defined(_M_X64)
  #error
  #endif
  int main() {}" KALBOUND_IS_X86_64)
if(KALBOUND_IS_X86_64)
  kalbound_add_module(_core_avx2 ON)
  python_add_library(_cpu MODULE WITH_SOABI cpp/bindings/cpu.cpp)
  kalbound_set_warnings(_cpu)
  install(TARGETS _cpu LIBRARY DESTINATION kalbound)
endif()
