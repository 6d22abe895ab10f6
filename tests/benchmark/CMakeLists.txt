find_package(benchmark QUIET)
if(NOT benchmark_FOUND)
  message(STATUS "jtx benchmark: off, since it needs Google Benchmark (Debian: libbenchmark-dev)")
  return()
endif()

# The benchmark starts these two as new processes.
add_executable(jtx_insert_once EXCLUDE_FROM_ALL insert_once.cpp)
target_link_libraries(jtx_insert_once PRIVATE jtx::sqlite)
add_executable(jtx_insert_once_by_hand EXCLUDE_FROM_ALL insert_once_by_hand.cpp)
target_link_libraries(jtx_insert_once_by_hand PRIVATE SQLiteCpp)

set(sources commits.cpp speed.cpp costs.cpp contention.cpp load.cpp scaling.cpp weight.cpp
            by_hand.cpp harness.cpp heap.cpp threads.cpp)
add_executable(jtx_benchmark EXCLUDE_FROM_ALL ${sources})
target_link_libraries(jtx_benchmark PRIVATE
  jtx::sqlite jtx::redis jtx::files jtx::postgres jtx_test_redis jtx_test_postgres
  hiredis::hiredis benchmark::benchmark)
jtx_compile_as_one(jtx_benchmark)
target_compile_definitions(jtx_benchmark PRIVATE
  JTX_COMPILER="${CMAKE_CXX_COMPILER}"
  JTX_STRIP="${CMAKE_STRIP}"
  JTX_INCLUDE_DIR="${PROJECT_SOURCE_DIR}/jtx/include"
  JTX_QUICKSTART="$<TARGET_FILE:quickstart>"
  JTX_INSERT_ONCE="$<TARGET_FILE:jtx_insert_once>"
  JTX_INSERT_ONCE_BY_HAND="$<TARGET_FILE:jtx_insert_once_by_hand>")
add_dependencies(jtx_benchmark quickstart jtx_insert_once jtx_insert_once_by_hand)

add_executable(jtx_benchmark_page EXCLUDE_FROM_ALL page/chart.cpp page/main.cpp)
target_compile_features(jtx_benchmark_page PRIVATE cxx_std_20)
jtx_compile_as_one(jtx_benchmark_page)

foreach(target jtx_benchmark jtx_benchmark_page jtx_insert_once jtx_insert_once_by_hand)
  jtx_set_warnings(${target})
endforeach()
