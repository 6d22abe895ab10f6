find_package(Threads REQUIRED)

jtx_add_library(core
  src/await.cpp
  src/commit.cpp
  src/commit_plan.cpp
  src/deciders.cpp
  src/end_request.cpp
  src/engine.cpp
  src/enlistment.cpp
  src/errors.cpp
  src/events.cpp
  src/frames.cpp
  src/gate.cpp
  src/hooks.cpp
  src/manager.cpp
  src/names.cpp
  src/open_request.cpp
  src/operation.cpp
  src/process.cpp
  src/records.cpp
  src/recovery.cpp
  src/resource.cpp
  src/savepoints.cpp
  src/sql.cpp
  src/suspension.cpp
  src/transaction.cpp
  src/unit.cpp
  src/upkeep.cpp
  src/user_transaction.cpp
  src/wait.cpp
  src/xa.cpp
  src/xid.cpp)
target_link_libraries(jtx_core PUBLIC Threads::Threads)
set_source_files_properties(src/names.cpp PROPERTIES
  COMPILE_DEFINITIONS JTX_VERSION="${PROJECT_VERSION}")
