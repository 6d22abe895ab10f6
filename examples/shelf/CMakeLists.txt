find_package(CLI11 QUIET)
if(NOT TARGET jtx::sqlite OR NOT TARGET jtx::files OR NOT TARGET CLI11::CLI11)
  message(STATUS "shelf: off, since it needs jtx::sqlite, jtx::files and CLI11 "
                 "(Debian: libcli11-dev)")
  return()
endif()

add_executable(shelf library.cpp main.cpp)
target_link_libraries(shelf PRIVATE jtx::sqlite jtx::files CLI11::CLI11)
jtx_set_warnings(shelf)
jtx_compile_as_one(shelf)
