jtx_add_library(redis
  src/access.cpp
  src/branch/branch.cpp
  src/wire/connection.cpp
  src/workspace/key_view.cpp
  src/workspace/list_view.cpp
  src/workspace/members_view.cpp
  src/workspace/numbers.cpp
  src/branch/raw_command.cpp
  src/redis.cpp
  src/state/scripts.cpp
  src/connection/server.cpp
  src/connection/session.cpp
  src/wire/url.cpp
  src/workspace/workspace.cpp)
target_link_libraries(jtx_redis PUBLIC jtx::core PRIVATE hiredis::hiredis)
