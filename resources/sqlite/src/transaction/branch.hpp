#pragma once

#include <optional>
#include <span>
#include <string_view>

#include "transaction/script.hpp"
#include "transaction/session.hpp"

namespace jtx::detail::sqlite {

/// A session's part in the commit.
class SqliteBranch final : public Branch {
public:
    SqliteBranch(Shared& shared, Context& context) : shared_(shared), session_(shared, context) {}

    Session& session() noexcept { return session_; }
    void execute_script(std::string_view script) { run_script(session_, script, migration_); }
    /// Makes the transaction a step of a migration. `put_off` must outlive it.
    void begin_migration(PutOff& put_off);

    void commit() override;
    void rollback() override;
    bool wrote() override;
    void check(NextStep next) override;

    void set_savepoint() override { session_.set_savepoint(); }
    void release_savepoint() override { session_.release_savepoint(); }
    void roll_back_to_savepoint() override { session_.roll_back_to_savepoint(); }

    void claim(const Decision& decision, std::span<const TransactionId> obsolete) override;
    [[nodiscard]] bool blocks_asking() const noexcept override;
    std::optional<Decision> read_decision(TransactionId transaction) override;
    [[nodiscard]] bool is_awaited() noexcept override;
    void suspend() override;

private:
    template <class End>
    void end_with(End&& end);

    Shared& shared_;
    Session session_;
    PutOff* migration_ = nullptr;
    bool only_read_ = false;
    Session::Decides decides_ = Session::Decides::no;
};

}  // namespace jtx::detail::sqlite
