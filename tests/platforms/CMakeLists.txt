# These tests never fork, and run on every system.
jtx_add_test(platforms
  SOURCES kills_test.cpp locks_test.cpp names_test.cpp shop.cpp support.cpp unicode_test.cpp
          platform/plain_locks_test.cpp platform/windows_holders_test.cpp
  LIBRARIES jtx::sqlite jtx::files jtx::config)
target_compile_definitions(platforms_test PRIVATE
  JTX_FIXTURES="${PROJECT_SOURCE_DIR}/tests/files/fixtures")

if(TARGET shelf AND TARGET jtxctl)
  target_sources(platforms_test PRIVATE programs_test.cpp)
  target_compile_definitions(platforms_test PRIVATE JTX_SHELF="$<TARGET_FILE:shelf>"
                                                    JTX_JTXCTL="$<TARGET_FILE:jtxctl>")
  add_dependencies(platforms_test shelf jtxctl)
endif()

# It needs servers that someone else has started, so it is not registered with CTest. On Linux the
# tests of each resource start their own.
if(TARGET jtx::redis AND TARGET jtx::postgres AND NOT CMAKE_SYSTEM_NAME STREQUAL "Linux")
  add_executable(servers_test servers_test.cpp support.cpp)
  target_link_libraries(servers_test PRIVATE jtx_test_support jtx::files jtx::redis jtx::postgres)
  jtx_compile_as_one(servers_test)
  jtx_set_warnings(servers_test)
endif()
