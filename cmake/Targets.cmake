# Gives one of jtx's own targets its warnings. Nothing here reaches a user's targets.
function(jtx_set_warnings target)
  set_target_properties(${target} PROPERTIES CXX_EXTENSIONS OFF)
  if(CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
    target_compile_options(${target} PRIVATE -Wall -Wextra -Wpedantic -Wshadow -Wconversion
                           $<$<BOOL:${JTX_WARNINGS_AS_ERRORS}>:-Werror>)
  endif()
  # g++ 12 warns wrongly about joining strings when it optimises.
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    target_compile_options(${target} PRIVATE -Wno-restrict)
  endif()
endfunction()

# Compiles a target's sources as one file, which reads the system's headers once and lets small
# functions inline. CMAKE_UNITY_BUILD=OFF compiles them one by one.
function(jtx_compile_as_one target)
  if(NOT DEFINED CMAKE_UNITY_BUILD)
    set_target_properties(${target} PROPERTIES UNITY_BUILD ON)
  endif()
  set_target_properties(${target} PROPERTIES UNITY_BUILD_BATCH_SIZE 0)
endfunction()

# Defines jtx::<name> from the given sources and the calling folder's include/.
function(jtx_add_library name)
  add_library(jtx_${name} ${ARGN})
  add_library(jtx::${name} ALIAS jtx_${name})
  target_compile_features(jtx_${name} PUBLIC cxx_std_20)
  target_include_directories(jtx_${name} PUBLIC
    "$<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>"
    "$<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>")
  target_include_directories(jtx_${name} PRIVATE src "${PROJECT_SOURCE_DIR}/jtx")
  set_target_properties(jtx_${name} PROPERTIES
    EXPORT_NAME ${name}
    POSITION_INDEPENDENT_CODE ON
    CXX_VISIBILITY_PRESET default
    VERSION ${PROJECT_VERSION}
    SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR}
    INSTALL_RPATH "$ORIGIN")
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    target_compile_options(jtx_${name} PRIVATE -fno-semantic-interposition)
  endif()
  jtx_set_warnings(jtx_${name})
  jtx_compile_as_one(jtx_${name})
  if(JTX_INSTALL)
    install(TARGETS jtx_${name} EXPORT jtx-${name})
    install(EXPORT jtx-${name} NAMESPACE jtx:: DESTINATION "${CMAKE_INSTALL_LIBDIR}/cmake/jtx")
    install(DIRECTORY include/ DESTINATION "${CMAKE_INSTALL_INCLUDEDIR}")
  endif()
endfunction()

# Builds resources/<name> as JTX_WITH_<NAME> says: ON, OFF, or AUTO (if `needs` is found).
macro(jtx_add_resource name needs)
  string(TOUPPER "JTX_WITH_${name}" jtx_option)
  if(NOT DEFINED ${jtx_option})
    set(${jtx_option} AUTO CACHE STRING "Build jtx::${name}: ON, OFF or AUTO")
  endif()
  if(NOT ${jtx_option})
    message(STATUS "jtx::${name}: off (${jtx_option} is ${${jtx_option}})")
  else()
    jtx_find_dependencies(${name})
    if(jtx_${name}_dependencies)
      message(STATUS "jtx::${name}: on")
      add_subdirectory(resources/${name})
    elseif(${jtx_option} MATCHES "^[Aa][Uu][Tt][Oo]$")
      message(STATUS "jtx::${name}: off, since it needs ${needs}")
    else()
      message(FATAL_ERROR "${jtx_option} is on, but jtx::${name} needs ${needs}")
    endif()
  endif()
endmacro()
