#pragma once

#include <filesystem>
#include <string>
#include <string_view>

// The little that the examples need of an operating system. Their text is UTF-8 on every system.

namespace example {

/// Makes the arguments of main() and the console UTF-8.
inline void use_utf8(int& argc, char**& argv);

/// Runs this program again with one argument, and waits for it. `program` is argv[0].
inline void run_again(const std::string& program, const std::string& argument);

/// Ends this process as a crash would.
inline void kill_this_process();

inline bool errors_go_to_a_terminal();

/// Lets a socket take a port that was in use a moment ago, but not one that is in use.
template <class Socket>
void claim_port(Socket socket);

inline std::filesystem::path to_path(std::string_view text) {
    return std::u8string(text.begin(), text.end());
}

/// With '/' between the names.
inline std::string to_text(const std::filesystem::path& path) {
    const auto text = path.generic_u8string();
    return {text.begin(), text.end()};
}

}  // namespace example

#ifdef _WIN32
#include "windows_system.hpp"
#else
#include "posix_system.hpp"
#endif
