#include <cstdio>
#include <cstdlib>
#include <system_error>

#include <fcntl.h>
#include <gtest/gtest.h>
#include <sys/wait.h>
#include <unistd.h>

#ifdef __linux__
#include <sys/prctl.h>
#endif

#include "support/child_process.hpp"

namespace jtx::test {
namespace {

int fork_tied_to_parent() {
    std::fflush(nullptr);
    const int pid = ::fork();
    if (pid < 0) {
        throw std::system_error(errno, std::generic_category(), "fork");
    }
#ifdef __linux__
    if (pid == 0) {
        ::prctl(PR_SET_PDEATHSIG, SIGKILL);
    }
#endif
    return pid;
}

}  // namespace

ChildProcess::ChildProcess(const std::function<void()>& body)
    : pid_(fork_tied_to_parent()), parent_(::getpid()) {
    if (pid_ != 0) {
        return;
    }
    try {
        body();
    } catch (const std::exception& error) {
        std::fprintf(stderr, "the child process threw: %s\n", error.what());
        ::_exit(1);
    }
    std::fflush(nullptr);
    ::_exit(::testing::Test::HasFailure() ? 1 : 0);
}

ChildProcess::ChildProcess(const std::vector<std::string>& command,
                           const std::filesystem::path& log)
    : pid_(-1), parent_(::getpid()) {
    std::vector<char*> arguments;
    arguments.reserve(command.size() + 1);
    for (const auto& argument : command) {
        arguments.push_back(const_cast<char*>(argument.c_str()));
    }
    arguments.push_back(nullptr);

    pid_ = fork_tied_to_parent();
    if (pid_ != 0) {
        return;
    }
    if (!log.empty()) {
        const int file = ::open(log.c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0644);
        ::dup2(file, STDOUT_FILENO);
        ::dup2(file, STDERR_FILENO);
    }
    ::execvp(arguments[0], arguments.data());
    std::perror(arguments[0]);
    ::_exit(127);
}

void ChildProcess::signal(int number) {
    if (!result_) {
        ::kill(pid_, number);
    }
}

void ChildProcess::stop() {
    signal(SIGSTOP);
}

void ChildProcess::reap(bool block) {
    int status = 0;
    const int reaped = ::waitpid(pid_, &status, block ? 0 : WNOHANG);
    if (reaped == pid_) {
        result_ = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
    } else if (reaped < 0 && errno != EINTR) {
        result_ = -1;
    }
}

void crash() {
    ::kill(::getpid(), SIGKILL);
    ::_exit(1);
}

void set_environment(const std::string& name, const std::optional<std::string>& value) {
    value ? ::setenv(name.c_str(), value->c_str(), 1) : ::unsetenv(name.c_str());
}

void skip_unless_it_forks() {}

void give_up_root() {
    constexpr uid_t nobody = 65534;
    if (::geteuid() == 0 && ::setuid(nobody) != 0) {
        throw std::system_error(errno, std::generic_category(), "setuid");
    }
}

int process_id() {
    return ::getpid();
}

}  // namespace jtx::test
