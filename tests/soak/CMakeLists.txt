jtx_add_test(soak
  SOURCES audit.cpp soak_test.cpp worker.cpp
  LIBRARIES jtx::sqlite jtx::files jtx::postgres jtx_test_redis jtx_test_postgres)
