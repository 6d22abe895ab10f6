#pragma once

#include <cstdlib>
#include <string>
#include <vector>

#include <winsock2.h>

// This one must come after winsock2.h.
#include <shellapi.h>

namespace example {

// The arguments of main() are in a code page that lacks most of Unicode.
inline void use_utf8(int& argc, char**& argv) {
    static std::vector<std::u8string> arguments;
    static std::vector<char*> pointers;
    wchar_t** const wide = ::CommandLineToArgvW(::GetCommandLineW(), &argc);
    for (int i = 0; i < argc; ++i) {
        arguments.push_back(std::filesystem::path(wide[i]).u8string());
    }
    ::LocalFree(wide);
    for (auto& argument : arguments) {
        pointers.push_back(reinterpret_cast<char*>(argument.data()));
    }
    pointers.push_back(nullptr);
    argv = pointers.data();

    // The console outlives this program.
    static const UINT former_page = ::GetConsoleOutputCP();
    ::SetConsoleOutputCP(CP_UTF8);
    std::atexit([] { ::SetConsoleOutputCP(former_page); });
}

inline void run_again(const std::string& program, const std::string& argument) {
    auto line = to_path('"' + program + "\" " + argument).wstring();
    STARTUPINFOW startup{};
    startup.cb = sizeof startup;
    PROCESS_INFORMATION child{};
    if (::CreateProcessW(nullptr, line.data(), nullptr, nullptr, TRUE, 0, nullptr, nullptr,
                         &startup, &child) != 0) {
        ::WaitForSingleObject(child.hProcess, INFINITE);
        ::CloseHandle(child.hThread);
        ::CloseHandle(child.hProcess);
    }
}

inline void kill_this_process() {
    ::TerminateProcess(::GetCurrentProcess(), EXIT_FAILURE);
}

inline bool errors_go_to_a_terminal() {
    DWORD mode = 0;
    return ::GetConsoleMode(::GetStdHandle(STD_ERROR_HANDLE), &mode) != 0;
}

// Windows does that by itself. There, SO_REUSEADDR would share a port that is in use.
template <class Socket>
void claim_port(Socket /*socket*/) {}

}  // namespace example
