file(GLOB jtx_postgres_folders /usr/lib/postgresql/*/bin /usr/pgsql-*/bin)
list(SORT jtx_postgres_folders COMPARE NATURAL ORDER DESCENDING)
find_program(JTX_INITDB initdb HINTS ${jtx_postgres_folders})
if(JTX_INITDB)
  get_filename_component(jtx_postgres_bin "${JTX_INITDB}" DIRECTORY)
else()
  message(WARNING "The tests of jtx::postgres will fail without a server (Debian: postgresql)")
endif()
find_program(JTX_PGBOUNCER pgbouncer HINTS /usr/sbin)
if(NOT JTX_PGBOUNCER)
  message(WARNING "Some tests of jtx::postgres will fail without PgBouncer (Debian: pgbouncer)")
endif()

add_library(jtx_test_postgres STATIC ../support/postgres_server.cpp)
target_link_libraries(jtx_test_postgres PUBLIC jtx_test_support PostgreSQL::PostgreSQL)
target_compile_definitions(jtx_test_postgres PRIVATE
  JTX_POSTGRES_BIN_DIR="${jtx_postgres_bin}"
  JTX_PGBOUNCER="${JTX_PGBOUNCER}"
  JTX_POSTGRES_TEMPLATE="${CMAKE_CURRENT_BINARY_DIR}/cluster-")
jtx_set_warnings(jtx_test_postgres)

jtx_add_test(postgres
  SOURCES commit_test.cpp failover_test.cpp pooler_test.cpp statements_test.cpp
          transactions_test.cpp waiting_test.cpp
  LIBRARIES jtx::postgres jtx_test_postgres)
target_compile_definitions(postgres_test PRIVATE
  JTX_FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}/fixtures"
  JTX_HOSTED_SERVERS_PAGE="${PROJECT_SOURCE_DIR}/docs/hosted-servers.md")
