#pragma once

#include <cstdio>
#include <cstdlib>
#include <source_location>

inline void check(bool holds, std::source_location where = std::source_location::current()) {
    if (!holds) {
        std::fprintf(stderr, "%s:%u: this no longer holds\n", where.file_name(), where.line());
        std::_Exit(EXIT_FAILURE);
    }
}

template <class E, class Action>
E caught(const Action& action, std::source_location where = std::source_location::current()) {
    try {
        action();
    } catch (const E& error) {
        return error;
    }
    check(false, where);
    std::abort();
}

void use_the_core();
