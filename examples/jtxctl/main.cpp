// jtxctl shows and settles what crashes have left in the resources of a configuration file.

#include <exception>
#include <iostream>
#include <string>

#include <CLI/CLI.hpp>

#include <jtx/config.hpp>
#include <jtx/jtx.hpp>

#include "../platform/system.hpp"
#include "report.hpp"

namespace {

enum ExitCode { settled = 0, unsettled = 1, refused = 2, failed = 3 };

constexpr const char* exit_codes = R"(Exit codes:
  0  nothing is in doubt
  1  a branch is in doubt or has failed, or a resource cannot be read
  2  the command line, the configuration, the verdict or the renewal is refused
  3  another error)";

jtx::RecoveryReport resolve(jtx::JtxTransactionManager& manager, const std::string& id,
                            const std::string& verdict) {
    const auto transaction = jtx::TransactionId::parse(id);
    if (!transaction) {
        throw jtx::UsageError(jtx::quote(id) + " is not a transaction id of 32 hex digits");
    }
    auto report = manager.resolve(
        *transaction, verdict == "commit" ? jtx::Verdict::commit : jtx::Verdict::roll_back);
    if (jtxctl::is_empty(report)) {
        throw jtx::UsageError("no resource holds a branch of the transaction " + id);
    }
    return report;
}

}  // namespace

int main(int argc, char** argv) {
    example::use_utf8(argc, argv);
    std::string config;
    std::string id;
    std::string verdict;
    std::string resource;
    bool json = false;

    CLI::App app("Shows and settles the transactions that crashes have left.", "jtxctl");
    app.allow_windows_style_options(false);
    app.set_version_flag("--version", "jtxctl " + std::string(jtx::version()));
    app.add_option("-c,--config", config, "The file that names the resources")
        ->type_name("FILE")
        ->required();
    app.add_flag("--json", json, "Print JSON, for scripts");
    app.footer(exit_codes)->require_subcommand(1)->fallthrough();
    auto* status = app.add_subcommand("status", "List what is in doubt; changes nothing");
    auto* recover = app.add_subcommand("recover", "Finish all that can be finished safely");
    auto* force = app.add_subcommand(
        "resolve", "Force a transaction that waits for a resource which is gone for good");
    force->add_option("transaction", id, "Its id, as status shows it")->required();
    force->add_option("verdict", verdict, "What becomes of its branches")
        ->required()
        ->check(CLI::IsMember({"commit", "rollback"}));
    auto* renew = app.add_subcommand("renew", "Give a resource on a cloned disk a new identity");
    renew->add_option("resource", resource, "Its name in the configuration")->required();
    try {
        app.parse(argc, argv);
    } catch (const CLI::ParseError& error) {
        return app.exit(error) == 0 ? settled : refused;
    }

    const auto give_up = [&](std::string_view message, ExitCode code) {
        std::cerr << "jtxctl: " << message << '\n';
        if (json) {
            jtxctl::print_json_error(std::cout, message);
        }
        return code;
    };
    try {
        jtx::JtxTransactionManager manager;
        jtx::configure(manager, example::to_path(config));
        // From here on, the report holds all that the error handler would be told.
        auto options = manager.options();
        options.on_error = [](const jtx::Error&) {};
        manager.set_options(options);
        if (*renew) {
            const auto identity = manager.renew_identity(resource);
            if (json) {
                jtxctl::print_json_identity(std::cout, resource, identity);
            } else {
                std::cout << jtx::quote(resource) << " now has the identity " << to_string(identity)
                          << ".\n";
            }
            return settled;
        }
        const auto report = *status    ? jtx::RecoveryReport{.in_doubt = manager.in_doubt()}
                            : *recover ? manager.recover()
                                       : resolve(manager, id, verdict);
        if (json) {
            jtxctl::print_json(std::cout, report);
        } else {
            jtxctl::print_table(std::cout, report);
            if (report.in_doubt.empty()) {
                std::cout << (*force ? "That transaction is settled.\n" : "Nothing is in doubt.\n");
            }
        }
        if (!std::cout.flush()) {
            return give_up("cannot write the report", failed);
        }
        return report.in_doubt.empty() && report.failed.empty() ? settled : unsettled;
    } catch (const jtx::UsageError& error) {
        return give_up(error.message(), refused);
    } catch (const std::exception& error) {
        return give_up(error.what(), failed);
    }
}
