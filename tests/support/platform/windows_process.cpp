#include <cstdlib>
#include <map>
#include <mutex>
#include <stdexcept>

#include <gtest/gtest.h>

#include "support/child_process.hpp"
#include "support/platform/windows_calls.hpp"

namespace jtx::test {
namespace {

namespace windows = detail::windows;

std::mutex children_mutex;
std::map<int, windows::Handle> children;

HANDLE child_with(int pid) {
    const std::lock_guard lock(children_mutex);
    return children.at(pid).get();
}

// Its members are killed when this process ends.
HANDLE job_of_children() {
    static const HANDLE job = [] {
        const HANDLE made = ::CreateJobObjectW(nullptr, nullptr);
        JOBOBJECT_EXTENDED_LIMIT_INFORMATION limits{};
        limits.BasicLimitInformation.LimitFlags = JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE;
        ::SetInformationJobObject(made, JobObjectExtendedLimitInformation, &limits, sizeof limits);
        return made;
    }();
    return job;
}

// Backslashes are doubled only where a quote follows them.
std::wstring command_line(const std::vector<std::string>& command) {
    std::string line;
    for (const auto& argument : command) {
        line += '"';
        std::size_t backslashes = 0;
        for (const char c : argument) {
            line.append(c == '"' ? backslashes + 1 : 0, '\\') += c;
            backslashes = c == '\\' ? backslashes + 1 : 0;
        }
        line.append(backslashes, '\\') += "\" ";
    }
    return windows::widen(line);
}

}  // namespace

ChildProcess::ChildProcess(const std::function<void()>& /*body*/) : pid_(-1), parent_(-1) {
    skip_unless_it_forks();
}

ChildProcess::ChildProcess(const std::vector<std::string>& command,
                           const std::filesystem::path& log)
    : pid_(-1), parent_(process_id()) {
    STARTUPINFOW startup{};
    startup.cb = sizeof startup;
    windows::Handle output;
    if (!log.empty()) {
        SECURITY_ATTRIBUTES inherited{sizeof inherited, nullptr, TRUE};
        output = windows::Handle(::CreateFileW(log.c_str(), FILE_APPEND_DATA, windows::share_all,
                                               &inherited, OPEN_ALWAYS, 0, nullptr));
        startup.dwFlags = STARTF_USESTDHANDLES;
        startup.hStdOutput = startup.hStdError = output.get();
    }
    PROCESS_INFORMATION child{};
    if (::CreateProcessW(nullptr, command_line(command).data(), nullptr, nullptr, TRUE, 0, nullptr,
                         nullptr, &startup, &child) == 0) {
        const DWORD error = ::GetLastError();
        throw std::runtime_error("cannot start " + command.at(0) + ": error " +
                                 std::to_string(error));
    }
    ::CloseHandle(child.hThread);
    ::AssignProcessToJobObject(job_of_children(), child.hProcess);
    pid_ = static_cast<int>(child.dwProcessId);
    const std::lock_guard lock(children_mutex);
    children[pid_] = windows::Handle(child.hProcess);
}

void ChildProcess::signal(int /*number*/) {
    // Under wine a process can run on for a moment after its handles are closed.
    stop();
    if (!result_) {
        ::TerminateProcess(child_with(pid_), killed);
    }
}

void ChildProcess::stop() {
    const auto suspend = reinterpret_cast<LONG(WINAPI*)(HANDLE)>(reinterpret_cast<void (*)()>(
        ::GetProcAddress(::GetModuleHandleW(L"ntdll.dll"), "NtSuspendProcess")));
    if (!result_) {
        suspend(child_with(pid_));
    }
}

void ChildProcess::reap(bool block) {
    const HANDLE child = child_with(pid_);
    DWORD code = 0;
    if (::WaitForSingleObject(child, block ? INFINITE : 0) != WAIT_TIMEOUT) {
        result_ = ::GetExitCodeProcess(child, &code) != 0 ? static_cast<int>(code) : -1;
        const std::lock_guard lock(children_mutex);
        children.erase(pid_);
    }
}

void crash() {
    ::TerminateProcess(::GetCurrentProcess(), ChildProcess::killed);
    std::_Exit(1);
}

void set_environment(const std::string& name, const std::optional<std::string>& value) {
    ::SetEnvironmentVariableW(windows::widen(name).c_str(),
                              value ? windows::widen(*value).c_str() : nullptr);
}

void skip_unless_it_forks() {
    constexpr const char* reason = "Nothing forks on Windows.";
    [&] { GTEST_SKIP() << reason; }();
    // GoogleTest takes this exception for a result that it has been told already.
    throw testing::AssertionException({testing::TestPartResult::kSkip, __FILE__, __LINE__, reason});
}

// Windows has no user who is exempt from permissions.
void give_up_root() {}

int process_id() {
    return static_cast<int>(::GetCurrentProcessId());
}

}  // namespace jtx::test
