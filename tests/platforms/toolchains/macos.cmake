set(CMAKE_SYSTEM_NAME Darwin)
set(CMAKE_SYSTEM_PROCESSOR arm64)
# zig has no such tool, and only installing a shared library would call it.
set(CMAKE_INSTALL_NAME_TOOL false CACHE FILEPATH "")

set(jtx_platform macos)
include("${CMAKE_CURRENT_LIST_DIR}/zig.cmake")
