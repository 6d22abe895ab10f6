jtx_add_library(redis
  src/access.cpp
  src/branch.cpp
  src/connection.cpp
  src/key_view.cpp
  src/list_view.cpp
  src/members_view.cpp
  src/numbers.cpp
  src/raw_command.cpp
  src/redis.cpp
  src/scripts.cpp
  src/server.cpp
  src/session.cpp
  src/url.cpp
  src/workspace.cpp)
target_link_libraries(jtx_redis PUBLIC jtx::core PRIVATE hiredis::hiredis)
