#pragma once

#include <filesystem>
#include <stdexcept>
#include <string>
#include <vector>

#include "child_process.hpp"
#include "temp_dir.hpp"

namespace jtx::test {

/// A certificate authority in a folder, made with the openssl program: ca.pem, and for each
/// certificate NAME.pem and NAME.key. The one named "server" is for localhost.
class Certificates {
public:
    explicit Certificates(std::filesystem::path folder) : folder_(std::move(folder)) {
        std::filesystem::create_directories(folder_);
        make("ca", {});
        issue("server", "DNS:localhost");
    }

    [[nodiscard]] std::string operator/(const std::string& file) const { return folder_ / file; }

    void issue(const std::string& name, const std::string& hosts) const {
        make(name, {"-CA", *this / "ca.pem", "-CAkey", *this / "ca.key", "-addext",
                    "subjectAltName=" + hosts, "-addext", "basicConstraints=CA:FALSE"});
    }

    /// The arguments with which a Redis server speaks TLS on `port`.
    [[nodiscard]] std::vector<std::string> for_redis(const std::string& port) const {
        return {"--bind",
                "127.0.0.1",
                "--tls-port",
                port,
                "--tls-cert-file",
                *this / "server.pem",
                "--tls-key-file",
                *this / "server.key",
                "--tls-ca-cert-file",
                *this / "ca.pem",
                "--tls-auth-clients",
                "optional"};
    }

private:
    void make(const std::string& name, std::vector<std::string> command) const {
        command.insert(command.begin(),
                       {"openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                        "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=" + name, "-keyout",
                        *this / (name + ".key"), "-out", *this / (name + ".pem")});
        if (ChildProcess(command, folder_ / "log").wait() != 0) {
            throw std::runtime_error("openssl failed: " + read_file(folder_ / "log").value_or(""));
        }
    }

    std::filesystem::path folder_;
};

}  // namespace jtx::test
