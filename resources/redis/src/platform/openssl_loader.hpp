#pragma once

namespace jtx::detail::redis {

/// Stands for a function of any type.
using AnyFunction = void (*)();

/// A function of OpenSSL's libssl or libcrypto, whose files have `version` in their names. They
/// stay loaded. Throws ResourceError, with the code name "TLS", if they or the function are
/// missing.
AnyFunction find_in_openssl(int version, const char* function);

}  // namespace jtx::detail::redis
