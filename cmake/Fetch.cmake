# Downloads and builds what a resource needs, as static libraries that are installed with jtx.
# FETCHCONTENT_SOURCE_DIR_SQLITECPP, _HIREDIS and _NLOHMANN_JSON name local copies to use instead.
# libpq is not fetched, since it has no CMake build.
function(jtx_fetch_dependencies resource)
  include(FetchContent)
  # These make the variables below count as the options of the fetched projects, in CMake 4 too.
  set(CMAKE_POLICY_DEFAULT_CMP0077 NEW)
  set(CMAKE_POLICY_VERSION_MINIMUM 3.5)
  set(BUILD_SHARED_LIBS OFF)
  set(CMAKE_POSITION_INDEPENDENT_CODE ON)

  if(resource STREQUAL "sqlite")
    # SQLiteCpp brings a SQLite of its own, for a system that has none.
    set(SQLITECPP_INTERNAL_SQLITE ON)
    if(SQLite3_FOUND)
      set(SQLITECPP_INTERNAL_SQLITE OFF)
    endif()
    set(SQLITECPP_RUN_CPPLINT OFF)
    set(SQLITECPP_RUN_CPPCHECK OFF)
    set(SQLITECPP_USE_STATIC_RUNTIME OFF)
    set(SQLITECPP_INSTALL ${JTX_INSTALL})
    FetchContent_Declare(SQLiteCpp GIT_REPOSITORY https://github.com/SRombauts/SQLiteCpp.git
                         GIT_TAG 3.2.1 GIT_SHALLOW ON GIT_SUBMODULES "")
    FetchContent_MakeAvailable(SQLiteCpp)
    # Its headers give warnings.
    target_include_directories(SQLiteCpp SYSTEM INTERFACE
                               "$<BUILD_INTERFACE:${sqlitecpp_SOURCE_DIR}/include>")
  elseif(resource STREQUAL "redis")
    set(DISABLE_TESTS ON)
    FetchContent_Declare(hiredis GIT_REPOSITORY https://github.com/redis/hiredis.git
                         GIT_TAG v1.2.0 GIT_SHALLOW ON)
    FetchContent_MakeAvailable(hiredis)
    # Its headers lie in a folder named hiredis only once they are installed.
    file(GLOB headers "${hiredis_SOURCE_DIR}/*.h")
    file(COPY ${headers} DESTINATION "${hiredis_BINARY_DIR}/include/hiredis")
    target_include_directories(hiredis SYSTEM INTERFACE
                               "$<BUILD_INTERFACE:${hiredis_BINARY_DIR}/include>")
  elseif(resource MATCHES "files|config")
    set(JSON_Install ${JTX_INSTALL})
    set(JSON_SystemInclude ON)
    FetchContent_Declare(nlohmann_json GIT_REPOSITORY https://github.com/nlohmann/json.git
                         GIT_TAG v3.11.2 GIT_SHALLOW ON)
    FetchContent_MakeAvailable(nlohmann_json)
  endif()
endfunction()
