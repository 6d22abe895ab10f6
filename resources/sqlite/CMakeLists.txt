jtx_add_library(sqlite
  src/branch.cpp
  src/connection.cpp
  src/database_file.cpp
  src/decisions.cpp
  src/fork_safety.cpp
  src/guard.cpp
  src/lock_waiter.cpp
  src/native_handle.cpp
  src/probes.cpp
  src/query.cpp
  src/sql_text.cpp
  src/sqlite.cpp
  src/statement.cpp
  src/turnstile.cpp)
target_link_libraries(jtx_sqlite PUBLIC jtx::core SQLiteCpp)
