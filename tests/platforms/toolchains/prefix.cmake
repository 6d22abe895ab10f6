# Finds dependencies only in the folder that run.sh has built them into.
set(CMAKE_FIND_ROOT_PATH "$ENV{JTX_TOOLS}/${jtx_platform}/prefix")
foreach(kind INCLUDE LIBRARY PACKAGE)
  set(CMAKE_FIND_ROOT_PATH_MODE_${kind} ONLY)
endforeach()
set(CMAKE_FIND_ROOT_PATH_MODE_PROGRAM NEVER)
