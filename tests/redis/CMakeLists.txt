add_library(jtx_test_redis STATIC ../support/redis_server.cpp)
target_link_libraries(jtx_test_redis PUBLIC jtx_test_support jtx::redis PRIVATE hiredis::hiredis)
jtx_set_warnings(jtx_test_redis)

jtx_add_test(redis
  SOURCES commands_test.cpp connection_test.cpp random_test.cpp transaction_test.cpp
  LIBRARIES jtx_test_redis)
target_include_directories(redis_test PRIVATE "${PROJECT_SOURCE_DIR}/resources/redis/src")

# A branch is prepared only beside a resource that keeps the decision.
if(TARGET jtx::sqlite)
  target_sources(redis_test PRIVATE prepared_test.cpp)
  target_link_libraries(redis_test PRIVATE jtx::sqlite)
  target_compile_definitions(redis_test PRIVATE
    JTX_REDIS_FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}/fixtures")
endif()
