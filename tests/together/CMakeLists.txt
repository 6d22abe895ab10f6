jtx_add_test(together
  SOURCES cases_test.cpp conformance_test.cpp copies_test.cpp crash_points.cpp crash_test.cpp
          neighbours_test.cpp property_test.cpp sites.cpp sql_types_test.cpp tasks_test.cpp
  LIBRARIES jtx::sqlite jtx::files jtx::postgres jtx_test_redis jtx_test_postgres ${CMAKE_DL_LIBS})
target_compile_definitions(together_test PRIVATE
  JTX_CONFORMANCE="${CMAKE_CURRENT_SOURCE_DIR}/conformance")
