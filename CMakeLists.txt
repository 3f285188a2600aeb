cmake_minimum_required(VERSION 3.18...4.0)
project(kalbound VERSION 0.1.0 LANGUAGES CXX)

option(KALBOUND_WERROR "Treat compiler warnings as errors" OFF)
option(KALBOUND_AVX2 "Build the C++ library for processors with AVX2 and FMA" OFF)
option(KALBOUND_TESTS "Build the C++ tests" OFF)

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(Threads REQUIRED)

if(KALBOUND_TESTS)
  enable_testing()
endif()
# The targets are a folder down, because pip clears the top one's object files for each build.
add_subdirectory(cpp)
