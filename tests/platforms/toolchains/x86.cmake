set(CMAKE_SYSTEM_NAME Linux)
set(CMAKE_SYSTEM_PROCESSOR i686)
set(CMAKE_C_COMPILER gcc -m32)
set(CMAKE_CXX_COMPILER g++ -m32)

set(jtx_platform x86)
include("${CMAKE_CURRENT_LIST_DIR}/prefix.cmake")
