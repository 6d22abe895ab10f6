jtx_add_test(examples
  SOURCES jtxctl_test.cpp shelf_test.cpp shop_server_test.cpp
  LIBRARIES jtx::config jtx_test_redis jtx_http)
target_compile_definitions(examples_test PRIVATE
  JTX_JTXCTL="$<TARGET_FILE:jtxctl>"
  JTX_SHELF="$<TARGET_FILE:shelf>"
  JTX_SHOP_SERVER="$<TARGET_FILE:shop-server>")
add_dependencies(examples_test jtxctl shelf shop-server)

get_target_property(has_tls jtx_redis JTX_HAS_TLS)
if(has_tls)
  target_sources(examples_test PRIVATE jtxctl_tls_test.cpp)
endif()
