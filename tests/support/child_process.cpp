#include "child_process.hpp"

#include <chrono>
#include <cstdio>
#include <system_error>
#include <thread>

#include <fcntl.h>
#include <gtest/gtest.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

namespace jtx::test {
namespace {

int fork_tied_to_parent() {
    std::fflush(nullptr);
    const int pid = ::fork();
    if (pid < 0) {
        throw std::system_error(errno, std::generic_category(), "fork");
    }
    if (pid == 0) {
        ::prctl(PR_SET_PDEATHSIG, SIGKILL);
    }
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

ChildProcess::~ChildProcess() {
    if (parent_ == ::getpid()) {
        kill();
    }
}

int ChildProcess::wait() {
    while (!result_) {
        reap(0);
    }
    return *result_;
}

bool ChildProcess::running() {
    if (!result_) {
        reap(WNOHANG);
    }
    return !result_;
}

void ChildProcess::signal(int number) {
    if (!result_) {
        ::kill(pid_, number);
    }
}

int ChildProcess::kill() {
    signal(SIGKILL);
    return wait();
}

void ChildProcess::reap(int options) {
    int status = 0;
    const int reaped = ::waitpid(pid_, &status, options);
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

bool eventually(const std::function<bool()>& condition) {
    const auto end = std::chrono::steady_clock::now() + std::chrono::minutes(1);
    while (!condition()) {
        if (std::chrono::steady_clock::now() > end) {
            return false;
        }
        std::this_thread::sleep_for(std::chrono::milliseconds(2));
    }
    return true;
}

}  // namespace jtx::test
