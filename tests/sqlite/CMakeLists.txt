jtx_add_test(sqlite
  SOURCES decisions_test.cpp group_commit_test.cpp guards_test.cpp locking_test.cpp
          migrate_test.cpp outcomes_test.cpp scripts_test.cpp statements_test.cpp support.cpp
          surprises_test.cpp platform/posix_disk.cpp platform/windows_disk.cpp
  LIBRARIES jtx::sqlite)
target_compile_definitions(sqlite_test PRIVATE
  JTX_SQLITE_FIXTURE="${CMAKE_CURRENT_SOURCE_DIR}/fixture"
  JTX_SQLITE_FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}/fixtures")
