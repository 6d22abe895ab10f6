cmake_minimum_required(VERSION 3.20)
project(jtx VERSION 0.2.0 LANGUAGES CXX
        DESCRIPTION "One transaction over SQLite, PostgreSQL, Redis and files")

string(COMPARE EQUAL "${CMAKE_SOURCE_DIR}" "${PROJECT_SOURCE_DIR}" JTX_TOP_LEVEL)
option(JTX_BUILD_TESTS "Build jtx's tests" ${JTX_TOP_LEVEL})
option(JTX_BUILD_EXAMPLES "Build jtx's examples and jtxctl" ${JTX_TOP_LEVEL})
option(JTX_INSTALL "Add jtx's install rules" ${JTX_TOP_LEVEL})
option(JTX_FETCH_DEPENDENCIES "Download and build the dependencies that are missing" OFF)
option(JTX_WARNINGS_AS_ERRORS "Fail on a warning in jtx's own code" OFF)
option(JTX_PLAIN_POSIX "On Linux, do without its own system calls, as other systems must" OFF)

if(JTX_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "The type of build" FORCE)
endif()

# Windows looks for a program's libraries in its own folder.
if(JTX_TOP_LEVEL AND WIN32 AND NOT CMAKE_RUNTIME_OUTPUT_DIRECTORY)
  set(CMAKE_RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}/bin")
endif()

include(GNUInstallDirs)
include(cmake/Dependencies.cmake)
include(cmake/Fetch.cmake)
include(cmake/PkgConfig.cmake)
include(cmake/Targets.cmake)

add_subdirectory(jtx)
jtx_add_resource(sqlite "SQLiteCpp (Debian: libsqlitecpp-dev, libsqlite3-dev)")
jtx_add_resource(redis "hiredis (Debian: libhiredis-dev)")
jtx_add_resource(files "nlohmann/json (Debian: nlohmann-json3-dev)")
jtx_add_resource(postgres "libpq (Debian: libpq-dev)")
jtx_add_resource(config "nlohmann/json (Debian: nlohmann-json3-dev)")

if(JTX_BUILD_EXAMPLES)
  add_subdirectory(examples)
endif()
if(JTX_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
if(JTX_INSTALL)
  include(cmake/Install.cmake)
endif()
