jtx_add_library(postgres
  src/branch.cpp
  src/connection.cpp
  src/decisions.cpp
  src/postgres.cpp
  src/prepared.cpp
  src/server.cpp
  src/session.cpp
  src/sql_text.cpp
  src/url.cpp
  src/values.cpp
  src/watch.cpp)
target_link_libraries(jtx_postgres PUBLIC jtx::core PRIVATE PostgreSQL::PostgreSQL)
