set(CMAKE_SYSTEM_NAME Linux)
set(CMAKE_SYSTEM_PROCESSOR x86_64)

set(jtx_platform musl)
include("${CMAKE_CURRENT_LIST_DIR}/zig.cmake")
