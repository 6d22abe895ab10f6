#pragma once

#include <csignal>
#include <string>

#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

namespace example {

inline void use_utf8(int& /*argc*/, char**& /*argv*/) {}

inline void run_again(const std::string& program, const std::string& argument) {
    if (::fork() == 0) {
        ::execlp(program.c_str(), program.c_str(), argument.c_str(), nullptr);
        ::_exit(127);
    }
    ::wait(nullptr);
}

inline void kill_this_process() {
    std::raise(SIGKILL);
}

inline bool errors_go_to_a_terminal() {
    return ::isatty(STDERR_FILENO) != 0;
}

template <class Socket>
void claim_port(Socket socket) {
    const int yes = 1;
    ::setsockopt(socket, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes);
}

}  // namespace example
