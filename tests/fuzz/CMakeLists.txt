# Each file is a libFuzzer target. Outside the `fuzz` preset they are only known to the linter.
file(GLOB fuzzers CONFIGURE_DEPENDS *.cpp)
foreach(source IN LISTS fuzzers)
  get_filename_component(name "${source}" NAME_WE)
  add_executable(fuzz_${name} EXCLUDE_FROM_ALL "${source}")
  target_include_directories(fuzz_${name} PRIVATE "${PROJECT_SOURCE_DIR}" ..
                             "${PROJECT_SOURCE_DIR}/jtx"
                             "${PROJECT_SOURCE_DIR}/resources/files/src")
  target_link_libraries(fuzz_${name} PRIVATE ${jtx_all_targets} PostgreSQL::PostgreSQL)
  target_link_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
  jtx_set_warnings(fuzz_${name})
endforeach()
target_include_directories(fuzz_postgres_text BEFORE PRIVATE "${PROJECT_SOURCE_DIR}/resources/postgres/src")
