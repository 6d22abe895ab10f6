#include "wire/tls.hpp"

#include <array>
#include <mutex>
#include <new>
#include <system_error>
#include <utility>

#include <jtx/errors.hpp>

#include "wire/openssl.hpp"

namespace jtx::detail::redis {
namespace {

const OpenSsl& openssl() {
    static const OpenSsl functions;
    return functions;
}

template <class Object>
Object* allocated(Object* object) {
    return object != nullptr ? object : throw std::bad_alloc();
}

/// Why this thread's last call of OpenSSL failed.
std::string take_tls_error() {
    const auto error = openssl().ERR_get_error();
    openssl().ERR_clear_error();
    if (ERR_GET_LIB(error) == ERR_LIB_SYS) {
        return std::generic_category().message(ERR_GET_REASON(error));
    }
    const char* reason = openssl().ERR_reason_error_string(error);
    return reason != nullptr ? reason : "OpenSSL gives no reason";
}

std::shared_ptr<SSL_CTX> read_certificates(const TlsOptions& options) {
    const auto& ssl = openssl();
    // A manager that is a static object still talks to its server while the program exits.
    ssl.OPENSSL_init_ssl(OPENSSL_INIT_NO_ATEXIT | OPENSSL_INIT_LOAD_SSL_STRINGS, nullptr);
    ssl.ERR_clear_error();
    const auto require = [](bool works, const std::string& what) {
        if (!works) {
            throw ResourceError("TLS cannot use " + what + ": " + take_tls_error(), "TLS");
        }
    };
    std::shared_ptr<SSL_CTX> shared(ssl.SSL_CTX_new(ssl.TLS_client_method()), ssl.SSL_CTX_free);
    SSL_CTX* context = shared.get();
    require(context != nullptr, "OpenSSL as it is set up");
    if (ssl.SSL_CTX_ctrl(context, SSL_CTRL_GET_MIN_PROTO_VERSION, 0, nullptr) < TLS1_2_VERSION) {
        ssl.SSL_CTX_ctrl(context, SSL_CTRL_SET_MIN_PROTO_VERSION, TLS1_2_VERSION, nullptr);
    }
    ssl.SSL_CTX_set_verify(context, options.verify ? SSL_VERIFY_PEER : SSL_VERIFY_NONE, nullptr);
    if (!options.ca_file.empty()) {
        require(ssl.SSL_CTX_load_verify_locations(context, options.ca_file.c_str(), nullptr) == 1,
                "the ca_file " + quote(options.ca_file));
    } else if (options.verify) {
        require(ssl.SSL_CTX_set_default_verify_paths(context) == 1, "the system's roots");
    }
    if (const auto& certificate = options.cert_file; !certificate.empty()) {
        require(ssl.SSL_CTX_use_certificate_chain_file(context, certificate.c_str()) == 1,
                "the cert_file " + quote(certificate));
        // Otherwise OpenSSL would ask for the passphrase of an encrypted key at the terminal.
        ssl.SSL_CTX_set_default_passwd_cb(context, [](char*, int, int, void*) { return -1; });
        const auto& key = options.key_file.empty() ? certificate : options.key_file;
        require(ssl.SSL_CTX_use_PrivateKey_file(context, key.c_str(), SSL_FILETYPE_PEM) == 1 &&
                    ssl.SSL_CTX_check_private_key(context) == 1,
                quote(key) + " as the key_file, which must fit the cert_file and not be encrypted");
    }
    return shared;
}

class OpenSslClient final : public TlsClient {
public:
    explicit OpenSslClient(TlsOptions options) : options_(std::move(options)) {}

    std::unique_ptr<Tls> start(const std::string& host, const std::string& server) override;

    [[nodiscard]] const TlsOptions& options() const noexcept { return options_; }
    /// Has the next connection read the files again, since they may have been renewed.
    void forget_certificates() {
        const std::lock_guard lock(mutex_);
        context_.reset();
    }

private:
    TlsOptions options_;
    std::mutex mutex_;
    std::shared_ptr<SSL_CTX> context_;
};

class OpenSslConnection final : public Tls {
public:
    OpenSslConnection(OpenSslClient& client, SSL_CTX* context, std::string name, std::string server)
        : client_(client),
          name_(std::move(name)),
          server_(std::move(server)),
          connection_(allocated(ssl_.SSL_new(context)), ssl_.SSL_free),
          input_(ssl_.BIO_new(ssl_.BIO_s_mem())),
          output_(ssl_.BIO_new(ssl_.BIO_s_mem())) {
        SSL* connection = connection_.get();
        ssl_.SSL_set_bio(connection, input_, output_);
        allocated(input_);
        allocated(output_);
        // An IP address is checked as one, and is not sent as the server's name.
        if (ssl_.X509_VERIFY_PARAM_set1_ip_asc(ssl_.SSL_get0_param(connection), name_.c_str()) ==
            1) {
            return;
        }
        ssl_.ERR_clear_error();
        ssl_.SSL_set_hostflags(connection, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
        if (ssl_.SSL_set1_host(connection, name_.c_str()) != 1 ||
            ssl_.SSL_ctrl(connection, SSL_CTRL_SET_TLSEXT_HOSTNAME, TLSEXT_NAMETYPE_host_name,
                          name_.data()) != 1) {
            fail();
        }
    }

    bool shake_hands() override {
        if (!shaken_) {
            ssl_.ERR_clear_error();
            shaken_ = checked(ssl_.SSL_connect(connection_.get())) > 0;
        }
        return shaken_;
    }

    void encrypt(std::string_view plain) override {
        ssl_.ERR_clear_error();
        if (ssl_.SSL_write(connection_.get(), plain.data(), static_cast<int>(plain.size())) <= 0) {
            fail();
        }
    }

    void decrypt(std::string_view arrived, std::string& plain) override {
        if (ssl_.BIO_write(input_, arrived.data(), static_cast<int>(arrived.size())) <= 0) {
            throw std::bad_alloc();
        }
        // Nothing stays inside OpenSSL, where waiting for the socket would not see it.
        std::array<char, 16384> record;
        while (shake_hands()) {
            ssl_.ERR_clear_error();
            const auto size = checked(
                ssl_.SSL_read(connection_.get(), record.data(), static_cast<int>(record.size())));
            if (size == 0) {
                return;
            }
            plain.append(record.data(), size);
        }
    }

    std::string take_output() override {
        std::string bytes(ssl_.BIO_ctrl_pending(output_), '\0');
        if (!bytes.empty()) {
            ssl_.BIO_read(output_, bytes.data(), static_cast<int>(bytes.size()));
        }
        return bytes;
    }

private:
    /// A call's result, or 0 if it needs more input. A server that has said goodbye closes its
    /// socket next, which tells the caller.
    std::size_t checked(int result) {
        if (result > 0) {
            return static_cast<std::size_t>(result);
        }
        const int error = ssl_.SSL_get_error(connection_.get(), result);
        if (error != SSL_ERROR_WANT_READ && error != SSL_ERROR_ZERO_RETURN) {
            fail();
        }
        return 0;
    }

    [[noreturn]] void fail() {
        client_.forget_certificates();
        throw ResourceError("TLS with " + server_ + " failed: " + explain(take_tls_error()), "TLS");
    }

    [[nodiscard]] std::string explain(const std::string& reason) const {
        const auto& options = client_.options();
        const long verdict = ssl_.SSL_get_verify_result(connection_.get());
        if (options.verify && verdict != X509_V_OK) {
            const std::string check = ssl_.X509_verify_cert_error_string(verdict);
            if (verdict == X509_V_ERR_HOSTNAME_MISMATCH ||
                verdict == X509_V_ERR_IP_ADDRESS_MISMATCH) {
                return "its certificate is not for the host name " + quote(name_) + " (" + check +
                       ")";
            }
            return "its certificate chain does not pass the check against " +
                   (options.ca_file.empty() ? "the system's roots, and the url has no ca_file"
                                            : "the ca_file " + quote(options.ca_file)) +
                   " (" + check + ")";
        }
        if (reason.find("alert") != std::string::npos) {
            return "the server refused (" + reason + "); the url has " +
                   (options.cert_file.empty() ? "no cert_file"
                                              : "the cert_file " + quote(options.cert_file));
        }
        return shaken_ ? reason : reason + "; the server may not speak TLS on this port";
    }

    const OpenSsl& ssl_ = openssl();
    OpenSslClient& client_;
    std::string name_;
    std::string server_;
    std::unique_ptr<SSL, void (*)(SSL*)> connection_;
    /// Both belong to `connection_`.
    BIO* input_;
    BIO* output_;
    bool shaken_ = false;
};

std::unique_ptr<Tls> OpenSslClient::start(const std::string& host, const std::string& server) {
    std::unique_lock lock(mutex_);
    if (!context_) {
        context_ = read_certificates(options_);
    }
    const auto context = context_;
    lock.unlock();
    auto name =
        options_.server_name.empty() ? host.substr(0, host.find('%')) : options_.server_name;
    // No certificate has the dot that ends an absolute name.
    if (name.size() > 1 && name.ends_with('.')) {
        name.pop_back();
    }
    return std::make_unique<OpenSslConnection>(*this, context.get(), std::move(name), server);
}

}  // namespace

std::unique_ptr<TlsClient> make_tls_client(const TlsOptions& options) {
    return std::make_unique<OpenSslClient>(options);
}

}  // namespace jtx::detail::redis
