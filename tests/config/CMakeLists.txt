jtx_add_test(config SOURCES config_test.cpp LIBRARIES jtx::config jtx_test_postgres jtx_test_redis)
