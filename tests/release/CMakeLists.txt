# A program for each release, which uses all that the release made public. None is ever edited.
add_executable(interface_0_1 interface_0_1/core.cpp interface_0_1/resources.cpp)
target_link_libraries(interface_0_1 PRIVATE ${jtx_all_targets})
target_compile_options(interface_0_1 PRIVATE -O0)
jtx_set_warnings(interface_0_1)
jtx_compile_as_one(interface_0_1)

jtx_add_test(release SOURCES release_test.cpp LIBRARIES jtx_test_redis jtx_test_postgres)
add_dependencies(release_test interface_0_1)
target_compile_definitions(release_test PRIVATE JTX_INTERFACE_0_1="$<TARGET_FILE:interface_0_1>")

add_executable(interface_0_2 interface_0_2/main.cpp interface_0_2/redis.cpp)
target_link_libraries(interface_0_2 PRIVATE ${jtx_all_targets})
target_compile_options(interface_0_2 PRIVATE -O0)
jtx_set_warnings(interface_0_2)
jtx_compile_as_one(interface_0_2)

jtx_add_test(release_0_2 SOURCES release_0_2_test.cpp LIBRARIES jtx_test_redis jtx_test_postgres)
add_dependencies(release_0_2_test interface_0_2)
target_compile_definitions(release_0_2_test PRIVATE JTX_INTERFACE_0_2="$<TARGET_FILE:interface_0_2>")
