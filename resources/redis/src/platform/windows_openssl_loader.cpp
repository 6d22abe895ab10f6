#include <string>

#include <jtx/errors.hpp>

#include "platform/openssl_loader.hpp"
#include "support/platform/windows_calls.hpp"

namespace jtx::detail::redis {

AnyFunction find_in_openssl(int version, const char* function) {
    const auto number = "-" + std::to_string(version);
    for (const char* name : {"libcrypto", "libssl"}) {
        for (const char* processor : {"-x64", "-arm64", ""}) {
            const auto file = windows::widen(name + number + processor + ".dll");
            // Neither the working folder nor PATH is searched, where anyone might put a library.
            HMODULE library =
                ::LoadLibraryExW(file.c_str(), nullptr, LOAD_LIBRARY_SEARCH_DEFAULT_DIRS);
            if (library == nullptr) {
                const auto built_with =
                    windows::verbatim_of_any(windows::widen(JTX_OPENSSL_FOLDER "/../bin/") + file);
                library = ::LoadLibraryExW(
                    built_with.c_str(), nullptr,
                    LOAD_LIBRARY_SEARCH_DEFAULT_DIRS | LOAD_LIBRARY_SEARCH_DLL_LOAD_DIR);
            }
            if (const auto found =
                    library != nullptr ? ::GetProcAddress(library, function) : nullptr) {
                return reinterpret_cast<AnyFunction>(found);
            }
        }
    }
    throw ResourceError("TLS needs OpenSSL's libssl and libcrypto of version " +
                            std::to_string(version) +
                            " in the program's folder, but none there has " + function,
                        "TLS");
}

}  // namespace jtx::detail::redis
