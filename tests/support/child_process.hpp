#pragma once

#include <csignal>
#include <filesystem>
#include <functional>
#include <optional>
#include <string>
#include <vector>

namespace jtx::test {

/// A child process. It is killed on destruction, and when the thread that started it dies.
class ChildProcess {
public:
    /// What `wait` returns for a child that SIGKILL ended.
    static constexpr int killed = 128 + SIGKILL;

    /// Forks and calls `body`. The child exits with 0, or with 1 if `body` throws or an
    /// expectation in it fails. No other thread may hold a lock that `body` needs.
    explicit ChildProcess(const std::function<void()>& body);
    /// Runs a program, found on PATH, with its output and errors appended to `log` if given.
    explicit ChildProcess(const std::vector<std::string>& command,
                          const std::filesystem::path& log = {});
    ChildProcess(const ChildProcess&) = delete;
    ChildProcess& operator=(const ChildProcess&) = delete;
    ~ChildProcess();

    /// The exit code, or 128 plus the signal that ended it.
    int wait();
    [[nodiscard]] bool running();
    void signal(int number);
    /// Sends SIGKILL, and waits.
    int kill();
    [[nodiscard]] int pid() const { return pid_; }

private:
    void reap(int options);

    int pid_;
    int parent_;
    std::optional<int> result_;
};

/// Ends this process as a crash would: no destructor runs and nothing is flushed.
[[noreturn]] void crash();

/// Waits for `condition`, and returns false if it does not come within a minute.
bool eventually(const std::function<bool()>& condition);

}  // namespace jtx::test
