#pragma once

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include "platform/openssl_loader.hpp"

// OpenSSL is loaded at the first TLS connection, so that a program without one neither links it nor
// needs it installed.
// NOLINTBEGIN(bugprone-macro-parentheses): the argument is a name
#define JTX_OPENSSL_FUNCTION(name) \
    decltype(&::name) name =       \
        reinterpret_cast<decltype(&::name)>(find_in_openssl(OPENSSL_SHLIB_VERSION, #name))
// NOLINTEND(bugprone-macro-parentheses)

namespace jtx::detail::redis {

/// The functions of OpenSSL that jtx calls. Making one throws ResourceError if they are missing.
struct OpenSsl {
    JTX_OPENSSL_FUNCTION(BIO_ctrl_pending);
    JTX_OPENSSL_FUNCTION(BIO_new);
    JTX_OPENSSL_FUNCTION(BIO_read);
    JTX_OPENSSL_FUNCTION(BIO_s_mem);
    JTX_OPENSSL_FUNCTION(BIO_write);
    JTX_OPENSSL_FUNCTION(ERR_clear_error);
    JTX_OPENSSL_FUNCTION(ERR_get_error);
    JTX_OPENSSL_FUNCTION(ERR_reason_error_string);
    JTX_OPENSSL_FUNCTION(OPENSSL_init_ssl);
    JTX_OPENSSL_FUNCTION(SSL_CTX_check_private_key);
    JTX_OPENSSL_FUNCTION(SSL_CTX_ctrl);
    JTX_OPENSSL_FUNCTION(SSL_CTX_free);
    JTX_OPENSSL_FUNCTION(SSL_CTX_load_verify_locations);
    JTX_OPENSSL_FUNCTION(SSL_CTX_new);
    JTX_OPENSSL_FUNCTION(SSL_CTX_set_default_passwd_cb);
    JTX_OPENSSL_FUNCTION(SSL_CTX_set_default_verify_paths);
    JTX_OPENSSL_FUNCTION(SSL_CTX_set_verify);
    JTX_OPENSSL_FUNCTION(SSL_CTX_use_PrivateKey_file);
    JTX_OPENSSL_FUNCTION(SSL_CTX_use_certificate_chain_file);
    JTX_OPENSSL_FUNCTION(SSL_connect);
    JTX_OPENSSL_FUNCTION(SSL_ctrl);
    JTX_OPENSSL_FUNCTION(SSL_free);
    JTX_OPENSSL_FUNCTION(SSL_get0_param);
    JTX_OPENSSL_FUNCTION(SSL_get_error);
    JTX_OPENSSL_FUNCTION(SSL_get_verify_result);
    JTX_OPENSSL_FUNCTION(SSL_new);
    JTX_OPENSSL_FUNCTION(SSL_read);
    JTX_OPENSSL_FUNCTION(SSL_set1_host);
    JTX_OPENSSL_FUNCTION(SSL_set_bio);
    JTX_OPENSSL_FUNCTION(SSL_set_hostflags);
    JTX_OPENSSL_FUNCTION(SSL_write);
    JTX_OPENSSL_FUNCTION(TLS_client_method);
    JTX_OPENSSL_FUNCTION(X509_VERIFY_PARAM_set1_ip_asc);
    JTX_OPENSSL_FUNCTION(X509_verify_cert_error_string);
};

}  // namespace jtx::detail::redis

#undef JTX_OPENSSL_FUNCTION
