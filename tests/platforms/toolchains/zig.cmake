# The scripts that run.sh has written, each of which calls one of zig's tools for the target.
set(CMAKE_C_COMPILER "$ENV{JTX_TOOLS}/${jtx_platform}/bin/cc")
set(CMAKE_CXX_COMPILER "$ENV{JTX_TOOLS}/${jtx_platform}/bin/c++")
set(CMAKE_AR "$ENV{JTX_TOOLS}/${jtx_platform}/bin/ar" CACHE FILEPATH "")
set(CMAKE_RANLIB "$ENV{JTX_TOOLS}/${jtx_platform}/bin/ranlib" CACHE FILEPATH "")
include("${CMAKE_CURRENT_LIST_DIR}/prefix.cmake")
