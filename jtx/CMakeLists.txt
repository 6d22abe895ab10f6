find_package(Threads REQUIRED)

jtx_add_library(core
  src/api/manager.cpp
  src/api/transaction.cpp
  src/api/user_transaction.cpp
  src/api/xa.cpp
  src/api/xid.cpp
  src/base/errors.cpp
  src/base/events.cpp
  src/base/process.cpp
  src/base/records.cpp
  src/base/resource.cpp
  src/base/to_string.cpp
  src/commit/commit.cpp
  src/commit/plan.cpp
  src/operation/await.cpp
  src/operation/gate.cpp
  src/operation/operation.cpp
  src/operation/wait.cpp
  src/recovery/auto_recovery.cpp
  src/recovery/deciders.cpp
  src/recovery/recovery.cpp
  src/recovery/resource_finder.cpp
  src/recovery/settle.cpp
  src/request/detached.cpp
  src/request/end_request.cpp
  src/request/open_request.cpp
  src/request/savepoints.cpp
  src/request/suspension.cpp
  src/sql/columns.cpp
  src/sql/parameters.cpp
  src/sql/time_text.cpp
  src/state/context.cpp
  src/state/enlistment.cpp
  src/state/hooks.cpp
  src/state/in_progress.cpp
  src/state/manager_state.cpp
  src/state/request_stack.cpp
  src/state/transaction_state.cpp
  support/platform/plain_classic_locks.cpp
  support/platform/posix_files.cpp
  support/platform/posix_fork.cpp
  support/platform/posix_locks.cpp
  support/platform/posix_process.cpp
  support/platform/posix_socket.cpp
  support/platform/real_number.cpp
  support/platform/windows_calls.cpp
  support/platform/windows_files.cpp
  support/platform/windows_process.cpp
  support/platform/windows_socket.cpp)
target_include_directories(jtx_core PRIVATE src)
target_link_libraries(jtx_core PUBLIC Threads::Threads)
if(WIN32)
  target_link_libraries(jtx_core PRIVATE ws2_32)
endif()
# On its own, so that a program without a server to talk to does not load Winsock.
set_source_files_properties(support/platform/windows_socket.cpp PROPERTIES
  SKIP_UNITY_BUILD_INCLUSION ON)
set_source_files_properties(src/base/to_string.cpp PROPERTIES
  COMPILE_DEFINITIONS JTX_VERSION="${PROJECT_VERSION}")
