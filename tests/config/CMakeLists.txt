jtx_add_test(config SOURCES config_test.cpp LIBRARIES jtx::config jtx_test_postgres jtx_test_redis)

# On its own, since it replaces operator new.
jtx_add_test(json_memory SOURCES json_memory_test.cpp LIBRARIES nlohmann_json::nlohmann_json)
target_include_directories(json_memory_test PRIVATE "${PROJECT_SOURCE_DIR}/resources")
