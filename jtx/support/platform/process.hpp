#pragma once

#include <optional>
#include <string>

// What a process learns from the system around it. All text is UTF-8.

namespace jtx::detail {

std::optional<std::string> environment_variable(const std::string& name);

/// The name of the environment variable that holds the user's home folder.
const char* home_variable() noexcept;

/// Throws std::system_error.
std::string host_name();

/// Leaves the signals to the other threads of the program.
void block_signals_in_this_thread() noexcept;

/// Whether an errno says that a disk, or this user's share of it, is full.
bool means_no_room(int code) noexcept;

/// What an errno means.
std::string error_text(int code);

}  // namespace jtx::detail
