# The core as an installable C++ library, with the user's own Eigen.

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)
find_package(Eigen3 REQUIRED CONFIG)

kalbound_add_core(kalbound ${KALBOUND_AVX2})
add_library(kalbound::kalbound ALIAS kalbound)

set(package_directory ${CMAKE_INSTALL_LIBDIR}/cmake/kalbound)
install(TARGETS kalbound EXPORT kalboundTargets)
install(DIRECTORY cpp/include/ DESTINATION include)
install(EXPORT kalboundTargets NAMESPACE kalbound:: DESTINATION ${package_directory})
write_basic_package_version_file(kalboundConfigVersion.cmake COMPATIBILITY SameMinorVersion)
install(FILES cmake/kalboundConfig.cmake ${PROJECT_BINARY_DIR}/kalboundConfigVersion.cmake
  DESTINATION ${package_directory})

if(KALBOUND_TESTS)
  enable_testing()
  foreach(name allocation stress)
    add_executable(test_${name} tests/cpp/test_${name}.cpp)
    target_link_libraries(test_${name} PRIVATE kalbound)
    kalbound_set_warnings(test_${name})
    add_test(NAME ${name} COMMAND test_${name})
  endforeach()
endif()
