add_library(jtx_test_redis STATIC ../support/redis_server.cpp)
target_link_libraries(jtx_test_redis PUBLIC jtx_test_support jtx::redis PRIVATE hiredis::hiredis)
jtx_set_warnings(jtx_test_redis)

jtx_add_test(redis
  SOURCES commands_test.cpp connection_test.cpp random_test.cpp transaction_test.cpp
    workspace_test.cpp
  LIBRARIES jtx_test_redis)
target_include_directories(redis_test PRIVATE "${PROJECT_SOURCE_DIR}/resources/redis/src")

get_target_property(has_tls jtx_redis JTX_HAS_TLS)
if(has_tls)
  target_sources(redis_test PRIVATE tls_test.cpp)
else()
  target_sources(redis_test PRIVATE no_tls_test.cpp)
endif()

# A branch is prepared only beside a resource that keeps the decision.
if(TARGET jtx::sqlite)
  target_sources(redis_test PRIVATE failover_test.cpp identity_test.cpp prepared_test.cpp
    privilege_test.cpp sentinel_test.cpp sharing_property_test.cpp
          sharing_test.cpp silence_test.cpp worker_test.cpp)
  target_link_libraries(redis_test PRIVATE jtx::sqlite)
  target_compile_definitions(redis_test PRIVATE
    JTX_HOSTED_SERVERS_PAGE="${PROJECT_SOURCE_DIR}/docs/hosted-servers.md"
    JTX_REDIS_FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}/fixtures")
endif()
