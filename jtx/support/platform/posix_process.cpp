#include <array>
#include <csignal>
#include <cstdlib>
#include <thread>

#include <pthread.h>
#include <unistd.h>

#include "process.hpp"
#include "sleep.hpp"
#include "system_call.hpp"

namespace jtx::detail {

std::optional<std::string> environment_variable(const std::string& name) {
    const char* value = std::getenv(name.c_str());
    return value != nullptr ? std::optional<std::string>(value) : std::nullopt;
}

const char* home_variable() noexcept {
    return "HOME";
}

std::string host_name() {
    std::array<char, 257> name{};
    if (::gethostname(name.data(), name.size() - 1) != 0) {
        throw_errno();
    }
    return name.data();
}

void block_signals_in_this_thread() noexcept {
    sigset_t all;
    sigfillset(&all);
    ::pthread_sigmask(SIG_BLOCK, &all, nullptr);
}

bool means_no_room(int code) noexcept {
    return code == ENOSPC || code == EDQUOT || code == EFBIG;
}

std::string error_text(int code) {
    return std::generic_category().message(code);
}

void sleep_until(Deadline until) noexcept {
    std::this_thread::sleep_until(until);
}

}  // namespace jtx::detail
