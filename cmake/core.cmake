# How the core is compiled, for the wheel and for the C++ library alike.

include(CheckCXXCompilerFlag)

set(KALBOUND_AVX2_FLAGS "$<IF:$<CXX_COMPILER_ID:MSVC>,/arch:AVX2,-mavx2;-mfma>")

function(kalbound_set_warnings target)
  target_compile_features(${target} PUBLIC cxx_std_17)
  if(MSVC)
    target_compile_options(${target} PRIVATE /W3 /bigobj $<$<BOOL:${KALBOUND_WERROR}>:/WX>)
  else()
    # Eigen's packets carry alignment attributes that a template argument drops, harmlessly.
    target_compile_options(${target} PRIVATE -Wall -Wextra -Wshadow -Wno-ignored-attributes
                                             $<$<BOOL:${KALBOUND_WERROR}>:-Werror>)
  endif()
endfunction()

# Each kernel is compiled by itself and the other files in eights, so that a change rebuilds little.
# Eigen is parsed only once.
function(kalbound_add_core target avx2)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS src/*.cpp)
  add_library(${target} STATIC ${sources})
  target_precompile_headers(${target} PRIVATE <Eigen/Core> <memory> <stdexcept> <string> <vector>)
  target_include_directories(${target} PRIVATE src)
  target_include_directories(${target} PUBLIC
    $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include> $<INSTALL_INTERFACE:include>)
  target_link_libraries(${target} PUBLIC Eigen3::Eigen Threads::Threads)
  kalbound_set_warnings(${target})
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON)
  if(NOT MSVC)
    target_compile_options(${target} PRIVATE -ffp-contract=fast -fno-math-errno)
    # Unaligned, the interpreter's speed would depend on the size of the code linked before it.
    set_source_files_properties(src/tracing/interpreter.cpp PROPERTIES
      COMPILE_OPTIONS "-ffp-contract=off;-falign-functions=64" SKIP_PRECOMPILE_HEADERS ON)
  endif()
  if(NOT MSVC AND CMAKE_BUILD_TYPE STREQUAL "Release")
    # Full optimisation doubles the time to compile, and pays only in the kernels.
    target_compile_options(${target} PRIVATE -O2)
    set(kernels block_stepper chart_function dual factor gaussian lane_factor lanes nearly_linear
                pipeline products projector responses square_root storage sweeps)
    list(JOIN kernels "|" kernels)
    list(FILTER sources INCLUDE REGEX "/(${kernels})[.]cpp$")
    set_source_files_properties(${sources} PROPERTIES COMPILE_OPTIONS -O3)
    set_source_files_properties(src/linalg/eigenvalues.cpp PROPERTIES COMPILE_OPTIONS -O1)
    # A precompiled header would bring its own level with it.
    set_source_files_properties(${sources} src/linalg/eigenvalues.cpp PROPERTIES
      SKIP_PRECOMPILE_HEADERS ON)
  endif()
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # The kernels are vectorised by hand. The remaining loops are short, and lose by it.
    target_compile_options(${target} PRIVATE -fno-tree-vectorize -fno-tree-loop-distribute-patterns)
  endif()
  if(avx2)
    # Skylake and its successors decode slowly any jump that touches a 32-byte boundary.
    check_cxx_compiler_flag(-Wa,-mbranches-within-32B-boundaries KALBOUND_CAN_ALIGN_JUMPS)
    if(KALBOUND_CAN_ALIGN_JUMPS)
      target_compile_options(${target} PRIVATE -Wa,-mbranches-within-32B-boundaries)
    endif()
    target_compile_options(${target} PRIVATE "${KALBOUND_AVX2_FLAGS}")
  endif()
endfunction()
