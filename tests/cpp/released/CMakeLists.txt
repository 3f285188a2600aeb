cmake_minimum_required(VERSION 3.18)
project(kalbound_example LANGUAGES CXX)

find_package(kalbound REQUIRED)
add_executable(loop loop.cpp)
target_link_libraries(loop PRIVATE kalbound::kalbound)
