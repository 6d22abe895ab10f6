jtx_add_test(sqlite
  SOURCES decisions_test.cpp guards_test.cpp locking_test.cpp outcomes_test.cpp
          statements_test.cpp support.cpp
  LIBRARIES jtx::sqlite)
target_compile_definitions(sqlite_test PRIVATE
  JTX_SQLITE_FIXTURE="${CMAKE_CURRENT_SOURCE_DIR}/fixture")
