include(CMakePackageConfigHelpers)

# A program written against one release keeps working in the later ones.
write_basic_package_version_file("${PROJECT_BINARY_DIR}/jtxConfigVersion.cmake"
                                 COMPATIBILITY AnyNewerVersion)
install(FILES cmake/jtxConfig.cmake cmake/Dependencies.cmake
              "${PROJECT_BINARY_DIR}/jtxConfigVersion.cmake"
        DESTINATION "${CMAKE_INSTALL_LIBDIR}/cmake/jtx")
