jtx_add_test(core SOURCES commit_test.cpp recovery_test.cpp requests_test.cpp threads_test.cpp
                          values_test.cpp xa_test.cpp)

# On its own, since it replaces operator new.
jtx_add_test(allocation SOURCES allocation_test.cpp)
