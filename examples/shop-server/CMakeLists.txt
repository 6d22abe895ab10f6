find_package(CLI11 QUIET)
# Debian's cpp-httplib has no CMake package.
find_package(httplib QUIET)
find_package(PkgConfig QUIET)
if(TARGET httplib::httplib)
  set(jtx_httplib httplib::httplib)
elseif(PKG_CONFIG_FOUND)
  pkg_check_modules(JTX_HTTPLIB QUIET IMPORTED_TARGET cpp-httplib)
  set(jtx_httplib PkgConfig::JTX_HTTPLIB)
endif()
foreach(needed jtx::sqlite jtx::files jtx::redis CLI11::CLI11 "${jtx_httplib}")
  if(NOT TARGET "${needed}")
    message(STATUS "shop-server: off, since it needs jtx::sqlite, jtx::files, jtx::redis, CLI11 "
                   "and cpp-httplib (Debian: libcli11-dev, libcpp-httplib-dev, pkg-config)")
    return()
  endif()
endforeach()

add_library(jtx_http INTERFACE)
target_link_libraries(jtx_http INTERFACE ${jtx_httplib})

add_executable(shop-server http.cpp main.cpp shop.cpp)
target_link_libraries(shop-server PRIVATE jtx::sqlite jtx::files jtx::redis CLI11::CLI11 jtx_http)
jtx_set_warnings(shop-server)
