jtx_add_library(postgres
  src/transaction/branch.cpp
  src/connection/connection.cpp
  src/stored/decisions.cpp
  src/postgres.cpp
  src/stored/prepared.cpp
  src/connection/server.cpp
  src/transaction/session.cpp
  src/transaction/sql_text.cpp
  src/connection/url.cpp
  src/connection/values.cpp
  src/transaction/watcher.cpp)
target_link_libraries(jtx_postgres PUBLIC jtx::core PRIVATE PostgreSQL::PostgreSQL)
