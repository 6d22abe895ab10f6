#pragma once

#include <csignal>
#include <filesystem>
#include <functional>
#include <optional>
#include <string>
#include <vector>

namespace jtx::test {

/// A child process. It is killed on destruction, and on Linux and Windows when its parent dies.
class ChildProcess {
public:
    /// SIGKILL. On Windows every signal ends a child as this one does.
    static constexpr int kill_signal = 9;
    /// What `wait` returns for a child that SIGKILL ended.
    static constexpr int killed = 128 + kill_signal;

    /// Forks and calls `body`. The child exits with 0, or with 1 if `body` throws or an
    /// expectation in it fails. No other thread may hold a lock that `body` needs. On Windows
    /// it ends the test as skipped.
    explicit ChildProcess(const std::function<void()>& body);
    /// Runs a program, found on PATH, with its output and errors appended to `log` if given. The
    /// command is in UTF-8.
    explicit ChildProcess(const std::vector<std::string>& command,
                          const std::filesystem::path& log = {});
    ChildProcess(const ChildProcess&) = delete;
    ChildProcess& operator=(const ChildProcess&) = delete;
    ~ChildProcess();

    /// The exit code, or 128 plus the signal that ended it.
    int wait();
    [[nodiscard]] bool running();
    void signal(int number);
    /// Freezes the child, as SIGSTOP does.
    void stop();
    /// Sends SIGKILL, and waits.
    int kill();
    [[nodiscard]] int pid() const { return pid_; }

private:
    void reap(bool block);

    int pid_;
    int parent_;
    std::optional<int> result_;
};

/// Ends the test as skipped on Windows. It is for a test that must not get as far as its fork.
void skip_unless_it_forks();

int process_id();

/// Makes this process obey permissions, by becoming the user "nobody" if it is root.
void give_up_root();

/// Sets a variable for this process and its children, or with no value removes it.
void set_environment(const std::string& name, const std::optional<std::string>& value);

/// Ends this process as a crash would: no destructor runs and nothing is flushed.
[[noreturn]] void crash();

/// Waits for `condition`, and returns false if it does not come within a minute.
bool eventually(const std::function<bool()>& condition);

}  // namespace jtx::test
