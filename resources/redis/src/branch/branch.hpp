#pragma once

#include <chrono>
#include <cstdint>
#include <initializer_list>
#include <optional>
#include <span>
#include <string>
#include <unordered_map>
#include <vector>

#include <jtx/resource.hpp>

#include "branch/branch_session.hpp"
#include "branch/raw_command.hpp"
#include "state/database.hpp"
#include "workspace/workspace.hpp"

namespace jtx::detail::redis {

/// Redis's share of one transaction. Writes wait in a Workspace; one script then checks the reads,
/// and applies or prepares the writes. Outside a transaction each operation does so by itself.
class RedisBranch final : public Branch, private Stored {
public:
    RedisBranch(Database& database, Context& context);

    /// Adds all of the writes, or none. Outside a transaction they are applied at once.
    void write(std::span<Write> writes);
    template <class Question>
    auto view(const std::string& key, Question&& question) {
        return workspace_.view(key, std::forward<Question>(question));
    }
    std::vector<std::optional<std::string>> get_all(std::span<const std::string> keys);
    std::optional<std::string> pop(const std::string& key, End end);
    std::optional<std::string> wait_and_pop(const std::string& key, End end,
                                            std::chrono::milliseconds wait);
    std::optional<RedisJob> take(const RedisQueue& queue, std::chrono::milliseconds wait);
    std::optional<std::chrono::milliseconds> ttl(const std::string& key);

    RawCommand classify(const Words& command);
    RedisReply read_raw(Words command, const RawCommand& raw);
    RedisReply write_raw(Words command, RawCommand raw);

    void commit() override;
    void rollback() override;
    [[nodiscard]] bool wrote() override { return workspace_.write_count() > 0; }
    void check(NextStep next) override;
    void set_savepoint() override { savepoints_.push_back(workspace_.write_count()); }
    void release_savepoint() override { savepoints_.pop_back(); }
    void roll_back_to_savepoint() override;
    [[nodiscard]] std::optional<std::string> prepare_obstacle() override;
    Vote prepare(const PreparedBranch& label) override;
    BranchEnd finish(Verdict verdict) override;

private:
    enum class State { open, perhaps_prepared, prepared, ended };

    /// Whether the commit checks a read's answer.
    enum class Check { never, always, if_found };

    RedisReply read(const Words& command) override;
    RedisReply read(const Words& command, std::span<const std::string> keys, Check check,
                    const KeyReads& extent = {.other = true});
    [[nodiscard]] bool checks_reads() const noexcept;
    /// Reads the strings in one round trip, for the `get` of each that follows.
    void fetch(const Words& keys);
    void refuse_own_key(const std::string& key) const;
    void add(Workspace& workspace, std::span<Write> writes) const;
    RedisReply apply_now(std::span<Write> writes);
    RedisReply apply(std::string_view step);
    /// The allowance of a commit grows with the work that the server has to do.
    [[nodiscard]] Waiter commit_waiter() const;
    /// Runs the commit script on the plan, with a step and its arguments.
    Answer submit(std::initializer_list<std::string_view> step, const Waiter& waiter);
    Answer try_to_prepare(const PreparedBranch& label);
    std::optional<BranchEnd> finish_on_primary(Verdict verdict, Deadline deadline);
    [[noreturn]] void throw_prepare_unanswered() const;

    Database& database_;
    const Server& server_ = database_.server();
    const ScriptRunner& scripts_ = database_.scripts();
    Context& context_;
    BranchSession session_;
    /// The identity that the decision names.
    DatabaseIdentity::Known named_;
    Workspace workspace_;
    /// By key. It is empty except during `get_all`.
    std::unordered_map<std::string, Answer> fetched_;
    /// Made by `check`.
    std::optional<Plan> plan_;
    std::vector<std::size_t> savepoints_;
    State state_ = State::open;
};

}  // namespace jtx::detail::redis
