#include <string>

#include <dlfcn.h>

#include <jtx/errors.hpp>

#include "platform/openssl_loader.hpp"

namespace jtx::detail::redis {

AnyFunction find_in_openssl(int version, const char* function) {
#ifdef __APPLE__
    const auto file = "libssl." + std::to_string(version) + ".dylib";
#else
    const auto file = "libssl.so." + std::to_string(version);
#endif
    void* library = ::dlopen(file.c_str(), RTLD_NOW);
    if (library == nullptr) {
        // The system does not search where a package manager such as Homebrew puts it.
        library = ::dlopen((JTX_OPENSSL_FOLDER "/" + file).c_str(), RTLD_NOW);
    }
    void* found = library != nullptr ? ::dlsym(library, function) : nullptr;
    if (found == nullptr) {
        const char* reason = ::dlerror();
        throw ResourceError("TLS needs OpenSSL's " + file + ", which cannot be loaded: " +
                                (reason != nullptr ? reason : function),
                            "TLS");
    }
    return reinterpret_cast<AnyFunction>(found);
}

}  // namespace jtx::detail::redis
