add_executable(jtx_power_cuts EXCLUDE_FROM_ALL
  disk.cpp main.cpp programs.cpp workload.cpp ../together/crash_points.cpp)
target_link_libraries(jtx_power_cuts PRIVATE
  jtx::sqlite jtx::files jtx_test_support ${CMAKE_DL_LIBS})
jtx_compile_as_one(jtx_power_cuts)
jtx_set_warnings(jtx_power_cuts)
