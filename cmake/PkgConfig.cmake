# Writes each library's pkg-config file from its CMake target, so that the two cannot disagree.
# Other projects' libraries are named by their flags, since not all of them have such a file.

# Appends `option` and a folder to the list `flags`, unless the folder is among the other arguments.
function(jtx_append_folder flags option folder)
  if(NOT folder IN_LIST ARGN)
    string(REPLACE " " "\\ " folder "${folder}")
    set(${flags} ${${flags}} "${option}${folder}" PARENT_SCOPE)
  endif()
endfunction()

# Appends to the lists `requires`, `cflags` and `libs` what a user of `target` needs beside it.
function(jtx_collect_flags target)
  get_property(items TARGET ${target} PROPERTY INTERFACE_LINK_LIBRARIES)
  list(TRANSFORM items REPLACE "^\\$<LINK_ONLY:(.*)>$" "\\1")
  list(FILTER items EXCLUDE REGEX "[<>@]")
  foreach(item IN LISTS items)
    if(item MATCHES "^jtx::(.*)")
      list(APPEND requires "jtx-${CMAKE_MATCH_1} = ${PROJECT_VERSION}")
    elseif(TARGET ${item})
      get_target_property(imported ${item} IMPORTED)
      get_target_property(type ${item} TYPE)
      if(imported)
        get_property(folders TARGET ${item} PROPERTY INTERFACE_INCLUDE_DIRECTORIES)
        foreach(folder IN LISTS folders)
          jtx_append_folder(cflags -I "${folder}" ${CMAKE_CXX_IMPLICIT_INCLUDE_DIRECTORIES})
        endforeach()
      endif()
      if(imported AND NOT type STREQUAL "INTERFACE_LIBRARY")
        get_target_property(file ${item} LOCATION)
        get_filename_component(folder "${file}" DIRECTORY)
        get_filename_component(name "${file}" NAME_WE)
        string(REGEX REPLACE "^lib" "" name "${name}")
        jtx_append_folder(libs -L "${folder}" ${CMAKE_CXX_IMPLICIT_LINK_DIRECTORIES})
        list(APPEND libs "-l${name}")
      elseif(NOT type STREQUAL "INTERFACE_LIBRARY")
        # It was fetched, and is installed beside jtx.
        list(APPEND libs "-l$<TARGET_FILE_BASE_NAME:${item}>")
      endif()
      jtx_collect_flags(${item})
    elseif(item MATCHES "^-" OR IS_ABSOLUTE "${item}")
      list(APPEND libs "${item}")
    else()
      list(APPEND libs "-l${item}")
    endif()
  endforeach()
  foreach(result requires cflags libs)
    set(${result} ${${result}} PARENT_SCOPE)
  endforeach()
endfunction()

function(jtx_install_pkg_config name)
  find_package(Threads QUIET)  # A dependency may name its target from another folder.
  set(requires "")
  set(cflags "-I\${includedir}")
  set(libs "-L\${libdir}" "-l$<TARGET_FILE_BASE_NAME:jtx_${name}>")
  jtx_collect_flags(jtx_${name})
  list(JOIN requires ", " requires)
  list(JOIN cflags " " cflags)
  list(JOIN libs " " libs)
  # The paths start from the file's own folder, so the prefix can move.
  set(own_folder "${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig")
  file(RELATIVE_PATH to_prefix "${own_folder}" "${CMAKE_INSTALL_PREFIX}")
  file(RELATIVE_PATH to_headers "${CMAKE_INSTALL_PREFIX}" "${CMAKE_INSTALL_FULL_INCLUDEDIR}")
  file(RELATIVE_PATH to_libraries "${CMAKE_INSTALL_PREFIX}" "${CMAKE_INSTALL_FULL_LIBDIR}")
  string(REGEX REPLACE "/$" "" to_prefix "${to_prefix}")
  set(output "${PROJECT_BINARY_DIR}/pkgconfig/$<CONFIG>/jtx-${name}.pc")
  file(GENERATE OUTPUT "${output}" CONTENT "prefix=\${pcfiledir}/${to_prefix}
includedir=\${prefix}/${to_headers}
libdir=\${prefix}/${to_libraries}

Name: jtx-${name}
Description: ${PROJECT_DESCRIPTION}
Version: ${PROJECT_VERSION}
Requires: ${requires}
Cflags: ${cflags}
Libs: ${libs}
")
  install(FILES "${output}" DESTINATION "${CMAKE_INSTALL_LIBDIR}/pkgconfig")
endfunction()
