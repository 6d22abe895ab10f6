#include "stored/prepared.hpp"

#include "support/platform/sleep.hpp"

namespace jtx::detail::postgres {
namespace {

constexpr std::string_view any_format = "jtx-pg";
constexpr std::string_view this_format = "jtx-pg1/";

constexpr std::string_view no_such_transaction = "42704";
constexpr std::string_view transaction_is_busy = "55000";

}  // namespace

std::string make_gid(const PreparedBranch& label, std::string_view xid) {
    return std::string(this_format).append(to_string(label)).append("/").append(xid);
}

std::optional<PreparedBranch> parse_gid(std::string_view gid) {
    if (!gid.starts_with(any_format)) {
        return std::nullopt;
    }
    // The gid goes back to the server in quotes.
    if (!gid.starts_with(this_format) || gid.find_first_of("'\\") != std::string_view::npos) {
        throw ResourceError("the prepared transaction " + quote(gid) +
                            " is damaged, or was made by a newer version of jtx");
    }
    gid.remove_prefix(this_format.size());
    return PreparedBranch::parse(gid.substr(0, gid.find('/')));
}

std::optional<std::vector<PreparedTransaction>> prepared_transactions(Connection& connection,
                                                                      Waiter& waiter) {
    std::vector<PreparedTransaction> found;
    for (auto& row : connection.query(
             "SELECT gid, prepared FROM pg_prepared_xacts"
             " WHERE database = current_database()"
             " UNION ALL SELECT NULL, NULL WHERE pg_is_in_recovery() ORDER BY prepared",
             {}, waiter)) {
        if (!row.at(0)) {
            return std::nullopt;
        }
        auto& gid = row.at(0).value();
        if (auto label = parse_gid(gid)) {
            found.push_back({std::move(gid), std::move(*label)});
        }
    }
    return found;
}

bool end_prepared(Connection& connection, const std::string& gid, Verdict verdict, Waiter& waiter) {
    const std::string verb = verdict == Verdict::commit ? "COMMIT" : "ROLLBACK";
    const auto sql = verb + " PREPARED '" + gid + "'";
    while (true) {
        try {
            if (connection.status() == PQTRANS_INTRANS) {
                connection.run_on_kept_backend(sql, waiter);
            } else {
                connection.command(sql, waiter);
            }
            return true;
        } catch (const ResourceError& error) {
            if (error.code_name() == no_such_transaction) {
                return false;
            }
            if (error.code_name() != transaction_is_busy) {
                throw;
            }
        }
        // Another connection is ending it right now, and may yet fail.
        waiter.check();
        sleep_for(std::chrono::milliseconds(2));
    }
}

BranchEnd how_it_ended(Connection& connection, std::string_view xid, Waiter& waiter) {
    const auto status = connection.query("SELECT pg_xact_status($1)", {xid}, waiter).at(0).at(0);
    if (status == "committed" || status == "aborted") {
        return ended_by(status == "committed" ? Verdict::commit : Verdict::roll_back);
    }
    return {BranchState::unknown,
            "the prepared transaction is gone, and the server cannot say how"};
}

}  // namespace jtx::detail::postgres
