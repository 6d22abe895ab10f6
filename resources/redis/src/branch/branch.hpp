#pragma once

#include <chrono>
#include <cstdint>
#include <initializer_list>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include <jtx/resource.hpp>

#include "branch/raw_command.hpp"
#include "connection/server.hpp"
#include "workspace/workspace.hpp"

namespace jtx::detail::redis {

/// Redis's share of one transaction. Writes wait in a Workspace; one script then checks the reads,
/// and applies or prepares the writes. Outside a transaction each operation does so by itself.
class RedisBranch final : public Branch, private Stored {
public:
    RedisBranch(Server& server, Context& context);

    /// Adds all of the writes, or none. Outside a transaction they are applied at once.
    void write(std::span<Write> writes);
    template <class Question>
    auto view(const std::string& key, Question&& question) {
        return workspace_.view(key, std::forward<Question>(question));
    }
    std::optional<std::string> pop(const std::string& key, End end);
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
    Vote prepare(const PreparedBranch& label) override;
    BranchEnd finish(Verdict verdict) override;

private:
    enum class State { open, perhaps_prepared, prepared, ended };

    RedisReply read(const Words& command) override;
    RedisReply read(const Words& command, std::span<const std::string> keys, bool repeatable);
    void add(Workspace& workspace, std::span<Write> writes) const;
    RedisReply apply_now(std::span<Write> writes);
    RedisReply apply(std::string_view step);
    /// Runs the commit script on the plan, with a step and its arguments.
    Answer submit(std::initializer_list<std::string_view> step, Deadline deadline);
    /// Repeats `attempt` until no prepared branch is in its way.
    template <class Attempt>
    Answer when_free(const Attempt& attempt);

    Server& server_;
    Context& context_;
    Server::Lease session_;
    /// The epoch of the server's identity that the decision will name.
    std::uint64_t epoch_;
    Workspace workspace_;
    /// Made by `check`.
    std::optional<Plan> plan_;
    std::vector<std::size_t> savepoints_;
    State state_ = State::open;
};

}  // namespace jtx::detail::redis
