#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include <jtx/resource.hpp>
#include <jtx/sql.hpp>

namespace jtx {

namespace detail::postgres {
class Branch;
class Decisions;
class Server;
}  // namespace detail::postgres

/// One database of a PostgreSQL server, version 13 or later.
class Postgres final : public Resource {
public:
    struct Options {
        /// A `postgresql://` URL, or libpq's `key=value` pairs.
        std::string url{};
        /// How many transactions can use the database at a time.
        std::size_t pool_size = 8;
        /// The longest wait for a lock or a pooled connection.
        std::chrono::milliseconds lock_timeout = std::chrono::seconds(5);
        std::chrono::milliseconds connect_timeout = std::chrono::seconds(5);
        /// The longest wait for the answer to one of jtx's own commands, such as COMMIT.
        /// Your statements are bounded by the request's timeout instead.
        std::chrono::milliseconds command_timeout = std::chrono::seconds(30);
        /// How long the other resources may take to prepare while this one keeps the decision.
        /// After that the server takes the program for dead, and rolls the transaction back.
        std::chrono::milliseconds claim_timeout = std::chrono::seconds(30);
        /// Where jtx's two tables go. The schema must exist.
        std::string schema = "public";
    };

    /// Statements take their parameters as `$1`, `$2` and so on, or as `:name`. One that fails
    /// aborts the transaction, or the enclosing `nested` request.
    class Access : public SqlAccess<Access> {
    public:
        explicit Access(BranchRef<detail::postgres::Branch> branch) : branch_(std::move(branch)) {}

        /// Runs statements that are separated by semicolons and have no parameters.
        void execute_script(std::string_view sql) const;

    private:
        friend class SqlAccess<Access>;
        static constexpr std::string_view utc_suffix = "+00:00";
        static std::vector<std::string_view> find_parameters(std::string_view sql);
        std::int64_t run(std::string_view sql, std::span<const SqlValue> parameters) const;
        std::unique_ptr<SqlCursor> open(std::string_view sql,
                                        std::span<const SqlValue> parameters) const;

        BranchRef<detail::postgres::Branch> branch_;
    };

    /// Throws UsageError for options that cannot work. Opens nothing.
    explicit Postgres(Options options);
    ~Postgres() override;

private:
    std::unique_ptr<Branch> begin(Context& context) override;
    [[nodiscard]] Traits traits() const override;
    void close() override;
    Identity identify(Deadline deadline) override;
    Listing list_prepared(Deadline deadline) override;
    std::optional<BranchEnd> finish(TransactionId transaction, Verdict verdict,
                                    Deadline deadline) override;
    std::optional<Identity> stored_identity(Deadline deadline) override;
    std::vector<Identity> former_identities(Deadline deadline) override;
    Identity renew_identity(Deadline deadline) override;
    std::vector<Decision> list_decisions(Deadline deadline) override;
    std::optional<Decision> ask(TransactionId transaction, Identity decider,
                                Deadline deadline) override;
    void forget(std::span<const TransactionId> transactions, Deadline deadline) override;

    std::unique_ptr<detail::postgres::Server> server_;
    std::unique_ptr<detail::postgres::Decisions> decisions_;
};

}  // namespace jtx
