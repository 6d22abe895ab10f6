#include "branch/branch.hpp"

#include <algorithm>
#include <utility>

namespace jtx::detail::redis {
namespace {

// A rollback often follows a server's silence. Recovery clears up what it cannot do in this time.
constexpr auto rollback_limit = std::chrono::milliseconds(500);

}  // namespace

RedisBranch::RedisBranch(Server& server, Context& context)
    : server_(server),
      context_(context),
      session_(server.lease(context)),
      epoch_(server.identity().current().epoch),
      workspace_(*this, server.options()) {}

template <class Attempt>
Answer RedisBranch::when_free(const Attempt& attempt) {
    for (Wait wait(context_, server_.options().lock_timeout);;) {
        session_->connect(context_.deadline());
        Answer answer = attempt();
        if (answer.word == "changed") {
            throw Conflict("the key " + quote(answer[0].text) + " has changed since it was read");
        }
        if (answer.word != "held") {
            return answer;
        }
        context_.await(PreparedBranch::parse(answer[1].text), "the key " + quote(answer[0].text),
                       wait);
    }
}

RedisReply RedisBranch::read(const Words& command) {
    return read(command, {&command[1], 1}, true);
}

RedisReply RedisBranch::read(const Words& command, std::span<const std::string> keys,
                             bool repeatable) {
    const bool checked =
        repeatable && context_.in_transaction() &&
        (!context_.read_only() || context_.isolation() >= Isolation::repeatable_read);
    Packer packed;
    packed.texts(command);
    if (const auto* earlier = workspace_.find_read(packed.bytes())) {
        return earlier->reply;
    }

    Packer locks;
    locks.array(keys.size());
    for (const auto& key : keys) {
        locks.text(lock_field, key);
    }
    const auto script = command[0] == "pfcount" ? Script::read_and_cache : Script::read;
    auto answer = when_free([&] {
        return session_->run(script, {locks.bytes(), packed.bytes(), checked ? "check" : ""},
                             context_.deadline());
    });
    if (answer[0].kind == RedisReply::Kind::error) {
        throw_refusal("Redis refuses " + command[0] + (keys.empty() ? "" : " on " + quote(keys[0])),
                      answer[0].text);
    }
    if (checked) {
        workspace_.add_read(packed.bytes(), keys, {answer[0], answer[1].text});
    }
    return std::move(answer.values.at(0));
}

void RedisBranch::write(std::span<Write> writes) {
    if (context_.in_transaction()) {
        add(workspace_, writes);
    } else if (!writes.empty()) {
        apply_now(writes);
    }
}

void RedisBranch::add(Workspace& workspace, std::span<Write> writes) const {
    const auto before = workspace.write_count();
    try {
        for (auto& write : writes) {
            for (const auto& key : write.keys()) {
                if (key == server_.state_key() || key == server_.endings_key()) {
                    throw UsageError("the key " + quote(key) +
                                     " is jtx's own; use another, or set key_prefix");
                }
            }
            workspace.add(std::move(write));
        }
    } catch (...) {
        workspace.truncate(before);
        throw;
    }
}

/// Commits `writes` by themselves, and returns the reply to the last.
RedisReply RedisBranch::apply_now(std::span<Write> writes) {
    // A workspace of their own, since one never gives its memory back.
    Workspace own(*this, server_.options());
    add(own, writes);
    plan_ = own.plan();
    return apply("answer");
}

std::optional<std::string> RedisBranch::pop(const std::string& key, End end) {
    Write pop = end == End::front ? Write{Effect::pop_front, Type::list, {"LPOP", key}}
                                  : Write{Effect::pop_back, Type::list, {"RPOP", key}};
    if (!context_.in_transaction()) {
        auto reply = apply_now({&pop, 1});
        return reply.kind == RedisReply::Kind::nil ? std::nullopt
                                                   : std::optional(std::move(reply.text));
    }
    auto element = view(key, [&](KeyView& view) { return view.list().peek(end); });
    if (element) {
        // By value: while the branch is prepared, a client that bypasses jtx may change the end.
        pop.words = {"LREM", key, end == End::front ? "1" : "-1", *element};
        add(workspace_, {&pop, 1});
    }
    return element;
}

std::optional<std::chrono::milliseconds> RedisBranch::ttl(const std::string& key) {
    if (const auto expiry = expiry_after(workspace_.writes_to(key), key, *this);
        !expiry.unchanged) {
        return expiry.ttl;
    }
    // The time that is left changes by itself, so the commit checks the moment of expiry instead.
    if (context_.in_transaction() && read({"pexpiretime", key}).integer < 0) {
        return std::nullopt;
    }
    const auto left = read({"pttl", key}, {&key, 1}, false).integer;
    return left < 0 ? std::nullopt : std::optional(std::chrono::milliseconds(left));
}

RawCommand RedisBranch::classify(const Words& command) {
    return redis::classify(command, *session_, context_.deadline());
}

RedisReply RedisBranch::read_raw(Words command, const RawCommand& raw) {
    const auto written = [&](const std::string& key) { return !workspace_.writes_to(key).empty(); };
    if (raw.reads_any_key ? wrote() : std::ranges::any_of(raw.keys, written)) {
        throw UsageError("the raw Redis command " + quote(command[0]) +
                         " would miss this transaction's own writes; run it before them");
    }
    command[0] = lower_case(command[0]);
    return read(command, raw.keys, raw.repeatable);
}

RedisReply RedisBranch::write_raw(Words command, RawCommand raw) {
    Write write{Effect::raw, Type::none, std::move(command), std::move(raw.keys)};
    if (!context_.in_transaction()) {
        return apply_now({&write, 1});
    }
    add(workspace_, {&write, 1});
    return {.kind = RedisReply::Kind::queued};
}

void RedisBranch::roll_back_to_savepoint() {
    workspace_.truncate(savepoints_.back());
    savepoints_.pop_back();
}

Answer RedisBranch::submit(std::initializer_list<std::string_view> step, Deadline deadline) {
    const Plan& plan = plan_.value();
    std::vector<std::string_view> arguments;
    arguments.reserve(3 + step.size());
    arguments = {plan.locks.bytes(), plan.writes.bytes(), plan.checks.bytes()};
    arguments.insert(arguments.end(), step);
    return session_->run(plan.script, arguments, deadline);
}

void RedisBranch::check(NextStep next) {
    if (!wrote() && !workspace_.has_reads()) {
        return;
    }
    plan_ = workspace_.plan(next == NextStep::commit_first);
    // Committing and preparing do the server's checks themselves, in the same round trip.
    if (next == NextStep::release || next == NextStep::commit_in_turn) {
        when_free([&] { return submit({"verify"}, context_.deadline()); });
    }
}

void RedisBranch::commit() {
    if (wrote()) {
        apply("commit");
    }
}

RedisReply RedisBranch::apply(std::string_view step) {
    const auto answer = when_free([&] {
        try {
            // Sending is the point of no return: the request's deadline no longer counts.
            return submit({step}, no_deadline);
        } catch (const Error& error) {
            if (!session_->unanswered()) {
                throw;
            }
            throw OutcomeUnknown(
                "the commit was sent, but no reply came: " + std::string(error.message()), {},
                std::current_exception());
        }
    });
    if (answer.word == "failed") {
        throw PartialCommit(describe_failure(answer[0].text));
    }
    return answer[0];
}

Vote RedisBranch::prepare(const PreparedBranch& label) {
    const auto answer = when_free([&]() -> Answer {
        // Looked at after connecting, since a new connection is what notices a replaced server.
        const auto known = server_.identity().current();
        if (known.epoch != epoch_ || !known.identity) {
            return {"replaced", {}};
        }
        try {
            return submit({"prepare", to_string(label.transaction), to_string(label),
                           to_string(*known.identity)},
                          context_.deadline());
        } catch (...) {
            state_ = session_->unanswered() ? State::perhaps_prepared : State::open;
            throw;
        }
    });
    if (answer.word == "replaced") {
        server_.identity().forget(epoch_);
        session_->disconnect();
        throw Conflict(server_.url().describe() +
                       " has lost its data, or was replaced, during the transaction");
    }
    state_ = State::prepared;
    return Vote::prepared;
}

BranchEnd RedisBranch::finish(Verdict verdict) {
    const auto deadline = verdict == Verdict::commit
                              ? no_deadline
                              : std::chrono::steady_clock::now() + rollback_limit;
    const State before = std::exchange(state_, State::ended);
    session_->connect(deadline);
    if (auto end = finish_branch(*session_, context_.id(), verdict, Finisher::owner, deadline)) {
        return std::move(*end);
    }
    if (verdict == Verdict::commit) {
        return {BranchState::unknown,
                server_.url().describe() +
                    " has neither the prepared branch nor a sign of its end; it has lost data"};
    }
    if (before == State::perhaps_prepared) {
        throw ResourceError("the prepare had no reply, and may yet reach " +
                            server_.url().describe() + "; recovery then rolls it back");
    }
    return {BranchState::rolled_back};
}

void RedisBranch::rollback() {
    if (state_ == State::prepared || state_ == State::perhaps_prepared) {
        finish(Verdict::roll_back);
    }
}

}  // namespace jtx::detail::redis
