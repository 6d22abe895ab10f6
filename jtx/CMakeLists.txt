find_package(Threads REQUIRED)

jtx_add_library(core
  src/operation/await.cpp
  src/commit/commit.cpp
  src/commit/plan.cpp
  src/recovery/deciders.cpp
  src/request/end_request.cpp
  src/state/manager_state.cpp
  src/state/enlistment.cpp
  src/base/errors.cpp
  src/base/events.cpp
  src/state/request_stack.cpp
  src/operation/gate.cpp
  src/state/hooks.cpp
  src/api/manager.cpp
  src/base/to_string.cpp
  src/request/open_request.cpp
  src/operation/operation.cpp
  src/base/process.cpp
  src/base/records.cpp
  src/recovery/recovery.cpp
  src/base/resource.cpp
  src/request/savepoints.cpp
  src/sql/columns.cpp
  src/request/suspension.cpp
  src/api/transaction.cpp
  src/state/transaction_state.cpp
  src/recovery/auto_recovery.cpp
  src/api/user_transaction.cpp
  src/operation/wait.cpp
  src/api/xa.cpp
  src/api/xid.cpp)
target_link_libraries(jtx_core PUBLIC Threads::Threads)
set_source_files_properties(src/base/to_string.cpp PROPERTIES
  COMPILE_DEFINITIONS JTX_VERSION="${PROJECT_VERSION}")
