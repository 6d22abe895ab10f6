jtx_add_test(core SOURCES commit_test.cpp detached_test.cpp messages_test.cpp recovery_test.cpp
                          requests_test.cpp threads_test.cpp values_test.cpp xa_test.cpp)
# Unoptimised, the deepest nesting takes more than the 1 MB that Windows gives a stack.
if(WIN32)
  target_link_options(core_test PRIVATE $<IF:$<BOOL:${MSVC}>,/STACK:8388608,-Wl$<COMMA>--stack$<COMMA>8388608>)
endif()

# On its own, since it replaces operator new.
jtx_add_test(allocation SOURCES allocation_test.cpp)
