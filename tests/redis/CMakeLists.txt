add_library(jtx_test_redis STATIC ../support/redis_server.cpp)
target_link_libraries(jtx_test_redis PUBLIC jtx_test_support jtx::redis PRIVATE hiredis::hiredis)
jtx_set_warnings(jtx_test_redis)
