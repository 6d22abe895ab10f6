jtx_add_test(files
  SOURCES by_hand_test.cpp copies_test.cpp disk_faults_test.cpp durability_test.cpp formats_test.cpp
          names_test.cpp operations_test.cpp paths_test.cpp recovery_test.cpp sharing_test.cpp
          syncs_test.cpp windows_rules_test.cpp
  LIBRARIES jtx::files)
# The simulated disk stands behind the resource's private interface.
target_include_directories(files_test PRIVATE "${PROJECT_SOURCE_DIR}/resources/files/src"
                                              "${PROJECT_SOURCE_DIR}/jtx")
target_compile_definitions(files_test PRIVATE JTX_FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}/fixtures")
