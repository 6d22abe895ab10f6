jtx_add_library(sqlite
  src/transaction/session.cpp
  src/connection/connection.cpp
  src/locks/database_file.cpp
  src/recovery/decisions.cpp
  src/platform/posix_fork_safety.cpp
  src/connection/sql_checker.cpp
  src/locks/lock_waiter.cpp
  src/connection/native_handle.cpp
  src/connection/probes.cpp
  src/transaction/query.cpp
  src/sql/sql_text.cpp
  src/sqlite.cpp
  src/sql/statement.cpp
  src/locks/writer_queue.cpp)
target_link_libraries(jtx_sqlite PUBLIC jtx::core SQLiteCpp)
