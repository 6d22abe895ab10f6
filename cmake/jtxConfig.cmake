# Defines jtx::core, and a target for each installed resource whose dependency is found.
# A resource that is named in COMPONENTS must be there.
include(CMakeFindDependencyMacro)
find_dependency(Threads)
include("${CMAKE_CURRENT_LIST_DIR}/Dependencies.cmake")
include("${CMAKE_CURRENT_LIST_DIR}/jtx-core.cmake")
set(jtx_core_FOUND TRUE)

set(jtx_all_loaded TRUE)
foreach(jtx_resource sqlite redis files postgres config)
  set(jtx_${jtx_resource}_FOUND FALSE)
  # jtx::config links every resource that was installed with it.
  if(EXISTS "${CMAKE_CURRENT_LIST_DIR}/jtx-${jtx_resource}.cmake"
     AND (jtx_all_loaded OR NOT jtx_resource STREQUAL "config"))
    jtx_find_dependencies(${jtx_resource})
    if(jtx_${jtx_resource}_dependencies)
      include("${CMAKE_CURRENT_LIST_DIR}/jtx-${jtx_resource}.cmake")
      set(jtx_${jtx_resource}_FOUND TRUE)
    else()
      set(jtx_all_loaded FALSE)
    endif()
  endif()
endforeach()

foreach(jtx_resource IN LISTS jtx_FIND_COMPONENTS)
  if(jtx_FIND_REQUIRED_${jtx_resource} AND NOT jtx_${jtx_resource}_FOUND)
    set(jtx_FOUND FALSE)
    set(jtx_NOT_FOUND_MESSAGE
        "jtx::${jtx_resource} is not installed, or the library that it needs is missing")
  endif()
endforeach()
