#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "stored/decisions.hpp"
#include "transaction/session.hpp"

namespace jtx::detail::postgres {

/// Takes a session's transaction through commit.
class Branch final : public jtx::Branch {
public:
    Branch(Server& server, Decisions& decisions, Context& context);

    Session& session() noexcept { return session_; }

    void commit() override;
    void rollback() override;
    bool wrote() override;
    void check(NextStep next) override;
    bool is_awaited() noexcept override;
    void note_waiting_elsewhere() noexcept override;

    void set_savepoint() override { session_.set_savepoint(); }
    void release_savepoint() override { session_.release_savepoint(); }
    void roll_back_to_savepoint() override { session_.roll_back_to_savepoint(); }

    std::optional<std::string> prepare_obstacle() override;
    Vote prepare(const PreparedBranch& label) override;
    BranchEnd finish(Verdict verdict) override;
    void claim(const Decision& decision, std::span<const TransactionId> obsolete) override;

private:
    bool has_written();
    void check_deferred_constraints();
    void forget_obsolete();
    std::optional<std::string> select(std::string_view sql);
    Connection& connection_for_ending();
    void end_with(Connection& connection, const std::string& sql, std::string_view tag,
                  const std::string& afterwards);

    Server& server_;
    Decisions& decisions_;
    Context& context_;
    Session session_;
    /// The server's number for the transaction, which it gives at the first write.
    std::optional<std::string> xid_;
    /// Set while the server may hold the transaction prepared.
    std::string gid_;
    /// The decisions that the claim could not delete.
    std::vector<TransactionId> obsolete_;
    bool only_read_ = false;
};

}  // namespace jtx::detail::postgres
