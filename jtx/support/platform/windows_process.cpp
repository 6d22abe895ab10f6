#include <array>
#include <cerrno>
#include <system_error>

#include "fork.hpp"
#include "process.hpp"
#include "sleep.hpp"
#include "support/clock.hpp"
#include "windows_calls.hpp"

namespace jtx::detail {

std::optional<std::string> environment_variable(const std::string& name) {
    const auto wide_name = windows::widen(name);
    for (std::wstring value(64, L'\0');;) {
        ::SetLastError(ERROR_SUCCESS);
        const DWORD length = ::GetEnvironmentVariableW(wide_name.c_str(), value.data(),
                                                       static_cast<DWORD>(value.size()));
        if (length == 0 && ::GetLastError() != ERROR_SUCCESS) {
            return std::nullopt;
        }
        const bool fits = length < value.size();
        value.resize(length);
        if (fits) {
            return windows::narrow(value);
        }
    }
}

const char* home_variable() noexcept {
    return "USERPROFILE";
}

std::string host_name() {
    std::array<wchar_t, 257> name{};
    auto length = static_cast<DWORD>(name.size());
    if (::GetComputerNameExW(ComputerNameDnsHostname, name.data(), &length) == 0) {
        windows::throw_last_error();
    }
    return windows::narrow({name.data(), length});
}

// Windows gives a signal a thread of its own.
void block_signals_in_this_thread() noexcept {}

bool means_no_room(int code) noexcept {
    return code == ENOSPC || code == EFBIG;
}

std::string error_text(int code) {
    // The C library of mingw-w64 has words only for the errors that DOS had.
    switch (code) {
        case EBADMSG:
            return "Bad message";
        case ECONNABORTED:
            return "Connection aborted";
        case ECONNREFUSED:
            return "Connection refused";
        case ECONNRESET:
            return "Connection reset by peer";
        case EHOSTUNREACH:
            return "No route to host";
        case ELOOP:
            return "Too many levels of symbolic links";
        case ENOTSUP:
            return "Operation not supported";
        case ETIMEDOUT:
            return "Connection timed out";
        case EBUSY:
            return "It is in use, perhaps by another program";
        default:
            return std::generic_category().message(code);
    }
}

void sleep_until(Deadline until) noexcept {
    // Other timers round up to about 16 ms. Windows 10 has had this kind since version 1803.
    constexpr DWORD high_resolution = 0x2;
    const windows::Handle timer(
        ::CreateWaitableTimerExW(nullptr, nullptr, high_resolution, TIMER_ALL_ACCESS));
    using Ticks = std::chrono::duration<LONGLONG, std::ratio<1, 10'000'000>>;
    for (auto now = Clock::now(); now < until; now = Clock::now()) {
        LARGE_INTEGER due{};
        due.QuadPart = -std::chrono::ceil<Ticks>(until - now).count();
        if (timer && ::SetWaitableTimer(timer.get(), &due, 0, nullptr, nullptr, FALSE) != 0) {
            ::WaitForSingleObject(timer.get(), INFINITE);
        } else {
            ::Sleep(static_cast<DWORD>(time_until(until).count()));
        }
    }
}

// Nothing forks on Windows.
InChildOfFork::InChildOfFork(std::function<void()> action) : action_(std::move(action)) {}
InChildOfFork::~InChildOfFork() = default;

std::unique_lock<std::mutex> InChildOfFork::hold_off_forks() {
    // Callers may rely on it to exclude each other. It is never destroyed, since a manager may be a
    // global too.
    static auto* const mutex = new std::mutex;
    return std::unique_lock(*mutex);
}

}  // namespace jtx::detail
