jtx_add_library(redis
  src/access.cpp
  src/branch/branch.cpp
  src/branch/branch_session.cpp
  src/branch/jobs.cpp
  src/branch/raw_command.cpp
  src/connection/probe.cpp
  src/connection/route.cpp
  src/connection/sentinels.cpp
  src/connection/server.cpp
  src/connection/session.cpp
  src/platform/posix_socket.cpp
  src/platform/windows_socket.cpp
  src/redis.cpp
  src/state/database.cpp
  src/state/identity.cpp
  src/state/script_runner.cpp
  src/state/scripts.cpp
  src/wire/connection.cpp
  src/wire/login.cpp
  src/wire/time_limit.cpp
  src/wire/url.cpp
  src/workspace/key_view.cpp
  src/workspace/list_view.cpp
  src/workspace/members_view.cpp
  src/workspace/numbers.cpp
  src/workspace/sharing.cpp
  src/workspace/workspace.cpp)
target_include_directories(jtx_redis PRIVATE src)
target_link_libraries(jtx_redis PUBLIC jtx::core PRIVATE hiredis::hiredis)
if(WIN32)
  target_link_libraries(jtx_redis PRIVATE ws2_32)
endif()

# Only OpenSSL's headers are needed here: the library is loaded when a url asks for TLS.
if(NOT DEFINED JTX_WITH_TLS)
  set(JTX_WITH_TLS AUTO CACHE STRING "Let jtx::redis use TLS: ON, OFF or AUTO")
endif()
if(JTX_WITH_TLS)
  find_package(OpenSSL 3 QUIET)
endif()
set(tls_needs "OpenSSL 3 (Debian: libssl-dev)")
if(JTX_WITH_TLS AND OpenSSL_FOUND)
  message(STATUS "jtx::redis with TLS: on")
  jtx_add_sources(jtx_redis src/wire/tls.cpp src/platform/posix_openssl_loader.cpp
                            src/platform/windows_openssl_loader.cpp)
  get_filename_component(openssl_folder "${OPENSSL_SSL_LIBRARY}" DIRECTORY)
  target_compile_definitions(jtx_redis PRIVATE JTX_OPENSSL_FOLDER="${openssl_folder}")
  target_include_directories(jtx_redis SYSTEM PRIVATE "${OPENSSL_INCLUDE_DIR}")
  target_link_libraries(jtx_redis PRIVATE ${CMAKE_DL_LIBS})
  set_target_properties(jtx_redis PROPERTIES JTX_HAS_TLS ON)
else()
  if(NOT JTX_WITH_TLS)
    message(STATUS "jtx::redis with TLS: off (JTX_WITH_TLS is ${JTX_WITH_TLS})")
  elseif(JTX_WITH_TLS MATCHES "^[Aa][Uu][Tt][Oo]$")
    message(STATUS "jtx::redis with TLS: off, since it needs ${tls_needs}")
  else()
    message(FATAL_ERROR "JTX_WITH_TLS is on, but TLS needs ${tls_needs}")
  endif()
  jtx_add_sources(jtx_redis src/wire/no_tls.cpp)
endif()
