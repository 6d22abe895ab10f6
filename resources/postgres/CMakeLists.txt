jtx_add_library(postgres
  src/connection/channel.cpp
  src/connection/connection.cpp
  src/connection/connector.cpp
  src/connection/server.cpp
  src/connection/url.cpp
  src/connection/values.cpp
  src/platform/libpq.cpp
  src/postgres.cpp
  src/stored/decisions.cpp
  src/stored/prepared.cpp
  src/transaction/branch.cpp
  src/transaction/session.cpp
  src/transaction/session_statements.cpp
  src/transaction/sql_text.cpp
  src/transaction/watcher.cpp)
target_include_directories(jtx_postgres PRIVATE src)
target_link_libraries(jtx_postgres PUBLIC jtx::core PRIVATE PostgreSQL::PostgreSQL)
