// Takes the place of tls.cpp in a build without OpenSSL.

#include <jtx/errors.hpp>

#include "wire/tls.hpp"

namespace jtx::detail::redis {

std::unique_ptr<TlsClient> make_tls_client(const TlsOptions& /*options*/) {
    throw UsageError(
        "the Redis url asks for TLS (rediss://), but this jtx was built without it; install "
        "OpenSSL 3 (Debian: libssl-dev) and build jtx with JTX_WITH_TLS=ON");
}

}  // namespace jtx::detail::redis
