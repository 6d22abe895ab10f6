jtx_add_library(config src/config.cpp src/fields.cpp src/resources.cpp)
target_link_libraries(jtx_config PUBLIC jtx::core
                                 PRIVATE $<BUILD_INTERFACE:nlohmann_json::nlohmann_json>)

foreach(resource sqlite redis files postgres)
  if(TARGET jtx::${resource})
    string(TOUPPER "JTX_HAS_${resource}" definition)
    target_compile_definitions(jtx_config PRIVATE ${definition})
    target_link_libraries(jtx_config PUBLIC jtx::${resource})
  endif()
endforeach()
