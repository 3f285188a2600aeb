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

# pip installs both in a new place for each build, which would make every object file stale. So the
# compiler sees copies, of which only those that differ are written again.
function(kalbound_keep_headers target source)
  set(kept "${CMAKE_CURRENT_BINARY_DIR}/headers")
  file(GLOB_RECURSE headers RELATIVE "${source}" ${ARGN})
  foreach(header IN LISTS headers)
    file(SHA1 "${source}/${header}" new)
    set(old "")
    if(EXISTS "${kept}/${header}")
      file(SHA1 "${kept}/${header}" old)
    endif()
    if(NOT old STREQUAL new)
      get_filename_component(folder "${kept}/${header}" DIRECTORY)
      file(REMOVE "${kept}/${header}")
      file(COPY "${source}/${header}" DESTINATION "${folder}" NO_SOURCE_PERMISSIONS)
      file(TOUCH "${kept}/${header}")
    endif()
  endforeach()
  set_target_properties(${target} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "${kept}")
endfunction()

get_target_property(eigen_headers Eigen3::Eigen INTERFACE_INCLUDE_DIRECTORIES)
kalbound_keep_headers(Eigen3::Eigen "${eigen_headers}" "${eigen_headers}/Eigen/*")
kalbound_keep_headers(pybind11::pybind11_headers "${pybind11_INCLUDE_DIR}"
  "${pybind11_INCLUDE_DIR}/pybind11/*")

set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
add_compile_definitions(EIGEN_MPL2_ONLY)

# pybind11 makes each file dear to compile, so there are two groups: what a call runs, and the rest.
set(calls arrays axes call call_noise callback constraint_list errors fusion_verbs python_function
          settings stamps verbs)
set(classes bank_core filter_core fusion_core interacting_core maps module programs record runs solvers window)
add_library(bindings OBJECT)
foreach(group calls classes)
  list(TRANSFORM ${group} REPLACE ".+" "bindings/\\0.cpp")
  target_sources(bindings PRIVATE ${${group}})
  set_source_files_properties(${${group}} PROPERTIES UNITY_GROUP ${group})
endforeach()
set_target_properties(bindings PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
target_include_directories(bindings PRIVATE include src)
target_link_libraries(bindings PUBLIC pybind11::module Eigen3::Eigen)
kalbound_set_warnings(bindings)
if(NOT MSVC)
  target_compile_options(bindings PRIVATE -O2)
endif()

function(kalbound_add_module name avx2)
  kalbound_add_core(core${name} ${avx2})
  pybind11_add_module(${name} NO_EXTRAS bindings/entry.cpp)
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
  python_add_library(_cpu MODULE WITH_SOABI bindings/cpu.cpp)
  kalbound_set_warnings(_cpu)
  install(TARGETS _cpu LIBRARY DESTINATION kalbound)
endif()
