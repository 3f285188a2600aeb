# The core as an installable C++ library, with the user's own Eigen.

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)
find_package(Eigen3 REQUIRED CONFIG)

kalbound_add_core(kalbound ${KALBOUND_AVX2})
add_library(kalbound::kalbound ALIAS kalbound)
if(KALBOUND_AVX2)
  # Eigen aligns its memory by the instruction set, so the library's users need the same one.
  target_compile_options(kalbound INTERFACE "$<$<COMPILE_LANGUAGE:CXX>:${KALBOUND_AVX2_FLAGS}>")
endif()

set(package_directory ${CMAKE_INSTALL_LIBDIR}/cmake/kalbound)
install(TARGETS kalbound EXPORT kalboundTargets)
install(DIRECTORY include/ DESTINATION include)
install(EXPORT kalboundTargets NAMESPACE kalbound:: DESTINATION ${package_directory})
write_basic_package_version_file(kalboundConfigVersion.cmake COMPATIBILITY SameMinorVersion)
install(FILES ../cmake/kalboundConfig.cmake ${CMAKE_CURRENT_BINARY_DIR}/kalboundConfigVersion.cmake
  DESTINATION ${package_directory})

if(KALBOUND_TESTS)
  foreach(name allocation interface stress)
    add_executable(test_${name} ../tests/cpp/test_${name}.cpp)
    target_link_libraries(test_${name} PRIVATE kalbound)
    target_include_directories(test_${name} PRIVATE src)
    kalbound_set_warnings(test_${name})
    add_test(NAME ${name} COMMAND test_${name})
  endforeach()
endif()
