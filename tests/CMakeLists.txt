find_package(GTest QUIET)
if(NOT GTest_FOUND)
  message(STATUS "jtx tests: off, since they need GoogleTest (Debian: libgtest-dev, libgmock-dev)")
  return()
endif()
include(GoogleTest)

# Test code is built without optimisation, which takes a third of the time.
add_library(jtx_test_support STATIC support/child_process.cpp support/fake_resource.cpp
                                    support/temp_dir.cpp)
target_include_directories(jtx_test_support PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_link_libraries(jtx_test_support PUBLIC jtx::core GTest::gmock GTest::gtest)
target_compile_options(jtx_test_support PUBLIC -O0)
jtx_set_warnings(jtx_test_support)

# jtx_add_test(<name> SOURCES ... LIBRARIES ...) builds <name>_test, and registers each of its
# tests as <name>.<Suite>.<Test>.
function(jtx_add_test name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" "SOURCES;LIBRARIES")
  add_executable(${name}_test ${arg_SOURCES})
  target_link_libraries(${name}_test PRIVATE jtx_test_support ${arg_LIBRARIES} GTest::gmock_main)
  target_precompile_headers(${name}_test PRIVATE <gmock/gmock.h> <filesystem> <thread>)
  jtx_set_warnings(${name}_test)
  gtest_discover_tests(${name}_test TEST_PREFIX "${name}." DISCOVERY_MODE PRE_TEST
                       DISCOVERY_TIMEOUT 60 NO_PRETTY_VALUES PROPERTIES TIMEOUT 600)
endfunction()

# Adds a folder of tests if all the targets that it needs are built.
function(jtx_add_tests folder)
  foreach(needed IN LISTS ARGN)
    if(NOT TARGET ${needed})
      message(STATUS "jtx tests: ${folder} off, since it needs ${needed}")
      return()
    endif()
  endforeach()
  if(EXISTS "${CMAKE_CURRENT_SOURCE_DIR}/${folder}/CMakeLists.txt")
    add_subdirectory(${folder})
  endif()
endfunction()

jtx_add_tests(core)
jtx_add_tests(sqlite jtx::sqlite)
jtx_add_tests(redis jtx::redis)
jtx_add_tests(files jtx::files)
jtx_add_tests(postgres jtx::postgres)
jtx_add_tests(config jtx::config jtx::sqlite jtx::redis jtx::files jtx::postgres)
jtx_add_tests(together jtx::sqlite jtx::redis jtx::files jtx::postgres)
jtx_add_tests(examples jtx::config jtx::sqlite jtx::redis jtx::files shelf shop-server jtxctl)
