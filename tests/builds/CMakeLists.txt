# Each public header compiles alone.
file(GLOB headers CONFIGURE_DEPENDS "${PROJECT_SOURCE_DIR}/jtx/include/jtx/*.hpp"
                                    "${PROJECT_SOURCE_DIR}/resources/*/include/jtx/*.hpp")
add_library(jtx_headers_alone OBJECT)
foreach(header IN LISTS headers)
  get_filename_component(name "${header}" NAME_WE)
  file(GENERATE OUTPUT ${name}.cpp CONTENT "#include <jtx/${name}.hpp>\n")
  target_sources(jtx_headers_alone PRIVATE "${CMAKE_CURRENT_BINARY_DIR}/${name}.cpp")
endforeach()
target_link_libraries(jtx_headers_alone PRIVATE ${jtx_all_targets})
jtx_set_warnings(jtx_headers_alone)

# So that the linter knows how it is compiled.
add_executable(jtx_consumer EXCLUDE_FROM_ALL consumer/main.cpp)
target_link_libraries(jtx_consumer PRIVATE ${jtx_all_targets})

foreach(way install subdirectory fetch)
  add_test(NAME builds.${way}
           COMMAND bash "${CMAKE_CURRENT_SOURCE_DIR}/build_consumer.sh" ${way} "${PROJECT_BINARY_DIR}")
  # The long ones start first.
  set_tests_properties(builds.${way} PROPERTIES TIMEOUT 1200 COST 1000
                       ENVIRONMENT "CXX=${CMAKE_CXX_COMPILER};CMAKE_GENERATOR=${CMAKE_GENERATOR}")
endforeach()
