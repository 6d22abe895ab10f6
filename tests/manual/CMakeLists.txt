# Compiles every C++ block of the README and docs/. A block with a `main` is a program of its own,
# and one that specializes a template stands as it is.
# Any other becomes a function that has fragment.hpp and these names. They are local, as in a user's
# code, so that a lambda must capture them.
set(names "jtx::JtxTransactionManager& manager, jtx::Transaction& tx, jtx::Handle<jtx::Sqlite> db,
  jtx::Handle<jtx::Files> docs, jtx::Handle<jtx::Redis> queue, jtx::Handle<jtx::Postgres> pg")
file(GLOB pages CONFIGURE_DEPENDS "${PROJECT_SOURCE_DIR}/README.md" "${PROJECT_SOURCE_DIR}/docs/*.md")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${pages})

function(write_if_changed name content)
  file(WRITE "${CMAKE_CURRENT_BINARY_DIR}/${name}.new" "${content}")
  configure_file("${CMAKE_CURRENT_BINARY_DIR}/${name}.new" ${name} COPYONLY)
endfunction()

set(fragments "#include \"manual/fragment.hpp\"\n")
foreach(page IN LISTS pages)
  get_filename_component(topic "${page}" NAME_WE)
  file(READ "${page}" rest)
  set(count 0)
  string(FIND "${rest}" "```cpp\n" start)
  while(start GREATER -1)
    math(EXPR start "${start} + 7")
    math(EXPR count "${count} + 1")
    string(SUBSTRING "${rest}" ${start} -1 rest)
    string(FIND "${rest}" "```" length)
    string(SUBSTRING "${rest}" 0 ${length} code)
    string(MAKE_C_IDENTIFIER "manual_${topic}_${count}" name)
    if(code MATCHES "int main")
      # The tests have a private server.
      string(REPLACE "\"redis://127.0.0.1:6379\"" "std::getenv(\"JTX_REDIS_URL\")" code "${code}")
      write_if_changed(${name}.cpp "#include <cstdlib>\n${code}")
      add_executable(${name} "${CMAKE_CURRENT_BINARY_DIR}/${name}.cpp")
      target_link_libraries(${name} PRIVATE ${jtx_all_targets})
      target_compile_options(${name} PRIVATE -O0)
    elseif(code MATCHES "template <>")
      string(APPEND fragments "${code}")
    else()
      # The inner braces let a block declare one of the names itself.
      string(APPEND fragments "void ${name}(${names}) {{\n${code}}}\n")
    endif()
    string(FIND "${rest}" "```cpp\n" start)
  endwhile()
endforeach()

write_if_changed(fragments.cpp "${fragments}")
add_library(manual_fragments OBJECT "${CMAKE_CURRENT_BINARY_DIR}/fragments.cpp")
target_link_libraries(manual_fragments PRIVATE jtx_test_support ${jtx_all_targets} jtx::asio)
target_compile_options(manual_fragments PRIVATE -O0)

jtx_add_test(manual SOURCES manual_test.cpp LIBRARIES jtx_test_redis jtx::sqlite)
foreach(program manual_README_1 manual_tutorial_1 quickstart propagation scopes own_resource
                coroutines)
  string(TOUPPER "JTX_${program}" macro)
  add_dependencies(manual_test ${program})
  target_compile_definitions(manual_test PRIVATE ${macro}="$<TARGET_FILE:${program}>")
endforeach()
