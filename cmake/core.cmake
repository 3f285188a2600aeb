# How the core is compiled, for the wheel and for the C++ library alike.

include(CheckCXXCompilerFlag)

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

# Each group is one translation unit. That parses Eigen once and inlines across a step's files.
function(kalbound_add_group target directory group)
  list(TRANSFORM ARGN REPLACE ".+" "${PROJECT_SOURCE_DIR}/${directory}/\\0.cpp" OUTPUT_VARIABLE files)
  target_sources(${target} PRIVATE ${files})
  set_source_files_properties(${files} PROPERTIES UNITY_GROUP ${group})
  set_target_properties(${target} PROPERTIES UNITY_BUILD_MODE GROUP)
  if(NOT DEFINED CMAKE_UNITY_BUILD)
    set_target_properties(${target} PROPERTIES UNITY_BUILD ON)
  endif()
endfunction()

function(kalbound_add_core target avx2)
  add_library(${target} STATIC)
  kalbound_add_group(${target} cpp/src step linalg/storage solvers/polyhedron model/model
    filter/gaussian filter/square_root filter/stages solvers/projector solvers/dual
    filter/constrainer filter/filter filter/report)
  kalbound_add_group(${target} cpp/src methods linalg/status linalg/factor model/covariance
    filter/options model/function filter/gate solvers/qp solvers/primal solvers/singular
    model/region solvers/sqp filter/curvature model/penalties filter/truncation
    solvers/truncated_moments filter/unscented estimators/smoother)
  kalbound_add_group(${target} cpp/src numerics model/differences solvers/propagation)
  kalbound_add_group(${target} cpp/src programs tracing/graph tracing/derivatives tracing/program
    tracing/interpreter)
  kalbound_add_group(${target} cpp/src bank estimators/bank/tracks estimators/bank/lane_function
    estimators/bank/lanes estimators/bank/bank)
  target_include_directories(${target} PRIVATE cpp/src)
  target_include_directories(${target} PUBLIC
    $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include> $<INSTALL_INTERFACE:include>)
  target_link_libraries(${target} PUBLIC Eigen3::Eigen Threads::Threads)
  kalbound_set_warnings(${target})
  if(NOT MSVC)
    target_compile_options(${target} PRIVATE -ffp-contract=fast -fno-math-errno)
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
    target_compile_options(${target} PRIVATE "$<IF:$<BOOL:${MSVC}>,/arch:AVX2,-mavx2;-mfma>")
  endif()
endfunction()
