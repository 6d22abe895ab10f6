# Gives one of jtx's own targets its warnings, and what its system needs. Nothing here reaches a
# user's targets.
function(jtx_set_warnings target)
  set_target_properties(${target} PROPERTIES CXX_EXTENSIONS OFF)
  if(MSVC)
    target_compile_options(${target} PRIVATE /W3 /utf-8 /permissive- /bigobj
                           $<$<BOOL:${JTX_WARNINGS_AS_ERRORS}>:/WX>)
    target_compile_definitions(${target} PRIVATE _CRT_SECURE_NO_WARNINGS)
  elseif(CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
    target_compile_options(${target} PRIVATE -Wall -Wextra -Wpedantic -Wshadow -Wconversion
                           $<$<BOOL:${JTX_WARNINGS_AS_ERRORS}>:-Werror>)
  endif()
  # g++ 12 warns wrongly about joining strings when it optimises.
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    target_compile_options(${target} PRIVATE -Wno-restrict)
  endif()
  if(WIN32)
    target_compile_definitions(${target} PRIVATE NOMINMAX WIN32_LEAN_AND_MEAN)
  endif()
  # Unoptimised code has more sections than the usual format of Windows can count.
  if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    target_compile_options(${target} PRIVATE -Wa,-mbig-obj)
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

# The beginnings of the names of the files, in the folders named platform, that this system uses.
if(CMAKE_SYSTEM_NAME STREQUAL "Linux" AND NOT JTX_PLAIN_POSIX)
  # Systems with musl often come without the kernel's headers.
  include(CheckIncludeFileCXX)
  check_include_file_cxx(linux/fs.h JTX_HAS_LINUX_HEADERS)
endif()
if(WIN32)
  set(jtx_system_files "windows")
elseif(JTX_HAS_LINUX_HEADERS AND NOT JTX_PLAIN_POSIX)
  set(jtx_system_files "posix|linux")
else()
  set(jtx_system_files "posix|plain")
endif()

# How a program or library names its own folder when it looks for libraries.
if(APPLE)
  set(jtx_own_folder "@loader_path")
else()
  set(jtx_own_folder "$ORIGIN")
endif()

# Adds sources to a target, without those for other systems. This system's come last, so that the
# macros of its headers do not reach the others when all are compiled as one.
function(jtx_add_sources target)
  set(portable ${ARGN})
  list(FILTER portable EXCLUDE REGEX "platform/(windows|posix|linux|plain)_")
  list(FILTER ARGN INCLUDE REGEX "platform/(${jtx_system_files})_")
  target_sources(${target} PRIVATE ${portable} ${ARGN})
  if(JTX_PLAIN_POSIX)
    target_compile_definitions(${target} PRIVATE JTX_PLAIN_POSIX)
  endif()
endfunction()

# Defines jtx::<name> from the given sources and the calling folder's include/.
function(jtx_add_library name)
  add_library(jtx_${name})
  jtx_add_sources(jtx_${name} ${ARGN})
  add_library(jtx::${name} ALIAS jtx_${name})
  target_compile_features(jtx_${name} PUBLIC cxx_std_20)
  target_include_directories(jtx_${name} PUBLIC
    "$<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>"
    "$<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>")
  # For the private helpers in jtx/support and resources/support.
  target_include_directories(jtx_${name} PRIVATE "${PROJECT_SOURCE_DIR}/jtx"
                                                 "${PROJECT_SOURCE_DIR}/resources")
  set_target_properties(jtx_${name} PROPERTIES
    EXPORT_NAME ${name}
    POSITION_INDEPENDENT_CODE ON
    CXX_VISIBILITY_PRESET default
    VERSION ${PROJECT_VERSION}
    SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR}
    WINDOWS_EXPORT_ALL_SYMBOLS ON
    INSTALL_RPATH "${jtx_own_folder}")
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND NOT WIN32)
    target_compile_options(jtx_${name} PRIVATE -fno-semantic-interposition)
  endif()
  # -O3 only makes this code larger. The libraries that mostly wait for the disk are built for size,
  # and the core, most of which seldom runs, inlines little.
  # With a section for each function, a linker can drop what a program does not use.
  if(CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" AND NOT MSVC)
    set(level -O2)
    if(name MATCHES "sqlite|files|config")
      set(level -Os)
    elseif(name STREQUAL "core" AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
      list(APPEND level -finline-limit=40 -fno-inline-functions -fno-reorder-blocks-and-partition
                        -fno-align-functions -fno-align-jumps)
    endif()
    target_compile_options(jtx_${name} PRIVATE "$<$<CONFIG:Release>:${level}>"
                           $<$<NOT:$<PLATFORM_ID:Windows>>:-ffunction-sections -fdata-sections>)
  endif()
  if(NOT WIN32)
    target_compile_definitions(jtx_${name} PRIVATE _FILE_OFFSET_BITS=64)
  endif()
  jtx_set_warnings(jtx_${name})
  jtx_compile_as_one(jtx_${name})
  if(JTX_INSTALL)
    install(TARGETS jtx_${name} EXPORT jtx-${name})
    install(EXPORT jtx-${name} NAMESPACE jtx:: DESTINATION "${CMAKE_INSTALL_LIBDIR}/cmake/jtx")
    install(DIRECTORY include/ DESTINATION "${CMAKE_INSTALL_INCLUDEDIR}")
    # By the end of the calling folder, the library has all its dependencies.
    cmake_language(EVAL CODE "cmake_language(DEFER CALL jtx_install_pkg_config ${name})")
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
    if(JTX_FETCH_DEPENDENCIES AND NOT jtx_${name}_dependencies)
      jtx_fetch_dependencies(${name})
      jtx_find_dependencies(${name})
    endif()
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
