# An overlay port, which builds the checkout that it lies in:
#   vcpkg install jtx --overlay-ports=cmake/vcpkg
get_filename_component(SOURCE_PATH "${CMAKE_CURRENT_LIST_DIR}/../../.." ABSOLUTE)

vcpkg_check_features(OUT_FEATURE_OPTIONS features FEATURES
  config JTX_WITH_CONFIG
  files JTX_WITH_FILES
  postgres JTX_WITH_POSTGRES
  redis JTX_WITH_REDIS
  sqlite JTX_WITH_SQLITE)
vcpkg_cmake_configure(SOURCE_PATH "${SOURCE_PATH}"
  OPTIONS ${features} -DJTX_BUILD_TESTS=OFF -DJTX_BUILD_EXAMPLES=OFF -DJTX_WITH_TLS=OFF)
vcpkg_cmake_install()
vcpkg_cmake_config_fixup(CONFIG_PATH lib/cmake/jtx)
vcpkg_fixup_pkgconfig()

file(REMOVE_RECURSE "${CURRENT_PACKAGES_DIR}/debug/include")
set(VCPKG_POLICY_SKIP_COPYRIGHT_CHECK enabled)
