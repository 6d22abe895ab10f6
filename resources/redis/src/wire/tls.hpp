#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "wire/url.hpp"

namespace jtx::detail::redis {

/// TLS for one connection. It only turns bytes into other bytes, and never touches the socket, so
/// it neither waits nor raises a signal. Failures are ResourceErrors with the code name "TLS".
class Tls {
public:
    virtual ~Tls() = default;

    /// Takes the handshake as far as what has arrived allows. Returns whether it is complete.
    virtual bool shake_hands() = 0;
    /// Only after the handshake.
    virtual void encrypt(std::string_view plain) = 0;
    /// Takes bytes from the socket, and adds all that they say to `plain`.
    virtual void decrypt(std::string_view arrived, std::string& plain) = 0;
    /// The bytes that the calls so far have made for the socket.
    virtual std::string take_output() = 0;
};

/// The certificates and checks that all connections of one url share. It is thread-safe.
class TlsClient {
public:
    virtual ~TlsClient() = default;

    /// `server` is the server's name in messages. The result must not outlive this object.
    virtual std::unique_ptr<Tls> start(const std::string& host, const std::string& server) = 0;
};

/// Opens nothing. Throws UsageError if jtx was built without TLS.
std::unique_ptr<TlsClient> make_tls_client(const TlsOptions& options);

}  // namespace jtx::detail::redis
