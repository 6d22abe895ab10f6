
add_subdirectory(jtxctl)
add_subdirectory(shelf)
add_subdirectory(shop-server)
