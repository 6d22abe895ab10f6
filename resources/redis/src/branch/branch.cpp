#include "branch/branch.hpp"

#include <algorithm>
#include <utility>

#include "branch/jobs.hpp"
#include "support/text.hpp"
#include "workspace/numbers.hpp"

namespace jtx::detail::redis {
namespace {

// A rollback often follows a server's silence. Recovery clears up what it cannot do in this time.
constexpr auto rollback_limit = std::chrono::milliseconds(500);
// These are several times what a slow server takes for each write or element read, and each byte.
constexpr auto allowance_per_item = std::chrono::microseconds(50);
constexpr auto allowance_per_byte = std::chrono::nanoseconds(100);

Packer read_locks(std::span<const std::string> keys, const KeyReads& extent) {
    Packer locks;
    locks.array(keys.size());
    for (const auto& key : keys) {
        locks.text(lock_field, key);
    }
    locks.texts(extent.other ? Words() : Words{shared_use(extent)});
    return locks;
}

}  // namespace

RedisBranch::RedisBranch(Database& database, Context& context)
    : database_(database),
      context_(context),
      session_(database, context),
      workspace_(*this, server_.options()) {}

Waiter RedisBranch::commit_waiter() const {
    const auto work = allowance_per_item * static_cast<std::int64_t>(plan_->items) +
                      allowance_per_byte * static_cast<std::int64_t>(plan_->bytes);
    return {context_, usual_allowance + std::chrono::ceil<std::chrono::milliseconds>(work)};
}

RedisReply RedisBranch::read(const Words& command) {
    // The views use LINDEX only to find the element that a pop takes.
    if (command[0] != "lindex") {
        return read(command, {&command[1], 1}, Check::always);
    }
    const auto index = parse_integer(command[2]).value();
    return read(command, {&command[1], 1}, Check::always,
                index < 0 ? KeyReads{.back = -index} : KeyReads{.front = index + 1});
}

RedisReply RedisBranch::read(const Words& command, std::span<const std::string> keys, Check check,
                             const KeyReads& extent) {
    const bool checked = check != Check::never && checks_reads();
    Packer packed;
    packed.texts(command);
    if (const auto* earlier = workspace_.find_read(packed.bytes())) {
        return earlier->reply;
    }

    Answer answer;
    if (command[0] == "get" && fetched_.contains(keys[0])) {
        answer = fetched_.at(keys[0]);
    } else {
        const auto locks = read_locks(keys, extent);
        const auto script = command[0] == "pfcount" ? Script::read_and_cache : Script::read;
        answer = session_.ask(script, {locks.bytes(), packed.bytes(), checked ? "check" : ""});
    }
    if (answer[0].kind == RedisReply::Kind::error) {
        throw_refusal("Redis refuses " + command[0] + (keys.empty() ? "" : " on " + quote(keys[0])),
                      answer[0].text);
    }
    const bool found = answer[0].kind != RedisReply::Kind::nil;
    if (checked && (found || check == Check::always)) {
        workspace_.add_read(packed.bytes(), keys, found ? extent : KeyReads{.other = true},
                            {answer[0], answer[1].text});
    }
    return std::move(answer.values.at(0));
}

bool RedisBranch::checks_reads() const noexcept {
    return context_.in_transaction() &&
           (!context_.read_only() || context_.isolation() >= Isolation::repeatable_read);
}

void RedisBranch::fetch(const Words& keys) {
    Packer packed;
    packed.texts(keys);
    const auto locks = read_locks(keys, {.other = true});
    auto answer = session_.ask(Script::read_strings,
                               {locks.bytes(), packed.bytes(), checks_reads() ? "check" : ""});
    for (std::size_t i = 0; i < keys.size(); ++i) {
        fetched_[keys[i]].values = std::move(answer.values.at(i).elements);
    }
}

std::vector<std::optional<std::string>> RedisBranch::get_all(std::span<const std::string> keys) {
    const auto replaces = [](const Write* write) { return write->effect == Effect::replace; };
    Words unknown;
    for (const auto& key : keys) {
        Packer packed;
        packed.texts(Words{"get", key});
        if (workspace_.find_read(packed.bytes()) == nullptr &&
            std::ranges::none_of(workspace_.writes_to(key), replaces)) {
            unknown.push_back(key);
        }
    }
    std::vector<std::optional<std::string>> values;
    try {
        if (!unknown.empty()) {
            fetch(unknown);
        }
        for (const auto& key : keys) {
            values.push_back(
                view(key, [](KeyView& view) { return view.members(Type::string).get({}); }));
        }
    } catch (...) {
        fetched_.clear();
        throw;
    }
    fetched_.clear();
    return values;
}

void RedisBranch::write(std::span<Write> writes) {
    if (context_.in_transaction()) {
        add(workspace_, writes);
    } else if (!writes.empty()) {
        apply_now(writes);
    }
}

void RedisBranch::refuse_own_key(const std::string& key) const {
    if (key == scripts_.state_key() || key == scripts_.endings_key()) {
        throw UsageError("the key " + quote(key) + " is jtx's own; use another, or set key_prefix");
    }
}

void RedisBranch::add(Workspace& workspace, std::span<Write> writes) const {
    const auto before = workspace.write_count();
    try {
        for (auto& write : writes) {
            for (const auto& key : write.keys()) {
                refuse_own_key(key);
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
    // The branch's own workspace would keep the memory of these writes for as long as it lives.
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
        // The element is removed by its value, since a client that bypasses jtx may change that end
        // of the list while the branch is prepared.
        pop.words = {"LREM", key, end == End::front ? "1" : "-1", *element};
        add(workspace_, {&pop, 1});
    }
    return element;
}

std::optional<std::string> RedisBranch::wait_and_pop(const std::string& key, End end,
                                                     std::chrono::milliseconds wait) {
    if (wait.count() > 0) {
        session_.require_alone();
    }
    const bool front = end == End::front;
    const Words peek{"lindex", key, front ? "0" : "-1"};
    Packer packed;
    packed.texts(peek);
    if (!workspace_.writes_to(key).empty() || workspace_.find_read(packed.bytes()) != nullptr) {
        return pop(key, end);
    }
    // Moving an element to where it is changes nothing, but blocks while the list is empty.
    const auto blocking_command = [&](std::chrono::milliseconds time) {
        const char* side = front ? "LEFT" : "RIGHT";
        const auto seconds = std::chrono::duration<double>(time).count();
        return Words{"BLMOVE", key, key, side, side, format_score(std::max(seconds, 0.002))};
    };
    const auto until = after(wait);
    const auto extent = front ? KeyReads{.front = 1} : KeyReads{.back = 1};
    do {
        if (read(peek, {&key, 1}, Check::if_found, extent).kind != RedisReply::Kind::nil) {
            // Outside a transaction, another worker may be faster.
            if (auto element = pop(key, end)) {
                return element;
            }
        }
    } while (session_.block(until, blocking_command));
    return std::nullopt;
}

std::optional<RedisJob> RedisBranch::take(const RedisQueue& queue, std::chrono::milliseconds wait) {
    if (!context_.in_transaction()) {
        throw UsageError("a job can be taken only in a transaction, whose commit acknowledges it");
    }
    if (wait.count() > 0) {
        session_.require_alone();
    }
    refuse_own_key(queue.stream);
    refuse_own_key(failed_stream_of(queue));
    auto job = deliver_job(queue, wait, session_, context_);
    if (job) {
        std::vector<Write> writes{{.effect = Effect::acknowledge,
                                   .type = Type::none,
                                   .words = {"XACK", queue.stream, queue.group, job->id},
                                   .deliveries = job->deliveries}};
        if (queue.remove_when_done) {
            writes.push_back({Effect::remove, Type::stream, {"XDEL", queue.stream, job->id}});
        }
        add(workspace_, writes);
    }
    return job;
}

std::optional<std::chrono::milliseconds> RedisBranch::ttl(const std::string& key) {
    if (const auto expiry = workspace_.expiry(key); !expiry.unchanged) {
        return expiry.ttl;
    }
    // The time that is left changes by itself, so the commit checks the moment of expiry instead.
    if (context_.in_transaction() && read({"pexpiretime", key}).integer < 0) {
        return std::nullopt;
    }
    const auto left = read({"pttl", key}, {&key, 1}, Check::never).integer;
    return left < 0 ? std::nullopt : std::optional(std::chrono::milliseconds(left));
}

RawCommand RedisBranch::classify(const Words& command) {
    return redis::classify(command, session_, context_);
}

RedisReply RedisBranch::read_raw(Words command, const RawCommand& raw) {
    const auto written = [&](const std::string& key) { return !workspace_.writes_to(key).empty(); };
    if (raw.reads_any_key ? wrote() : std::ranges::any_of(raw.keys, written)) {
        throw UsageError("the raw Redis command " + quote(command[0]) +
                         " would miss this transaction's own writes; run it before them");
    }
    command[0] = lower_case(command[0]);
    return read(command, raw.keys, raw.repeatable ? Check::always : Check::never);
}

RedisReply RedisBranch::write_raw(Words command, RawCommand raw) {
    Write write{Effect::raw, Type::none, std::move(command), std::move(raw.keys),
                raw.needs_no_memory};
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

Answer RedisBranch::submit(std::initializer_list<std::string_view> step, const Waiter& waiter) {
    const Plan& plan = plan_.value();
    std::vector<std::string_view> arguments;
    arguments.reserve(3 + step.size());
    arguments = {plan.locks.bytes(), plan.writes.bytes(), plan.checks.bytes()};
    arguments.insert(arguments.end(), step);
    return session_.run(plan.script, arguments, waiter);
}

void RedisBranch::check(NextStep next) {
    if (!wrote() && !workspace_.has_reads()) {
        return;
    }
    plan_ = workspace_.plan(next == NextStep::commit_first);
    // Committing and preparing do the server's checks themselves, in the same round trip.
    if (next == NextStep::release || next == NextStep::commit_in_turn) {
        session_.when_free(Sending::harmless, [&] { return submit({"verify"}, commit_waiter()); });
    }
}

void RedisBranch::commit() {
    if (wrote()) {
        apply("commit");
    }
}

RedisReply RedisBranch::apply(std::string_view step) {
    const auto answer = session_.when_free(Sending::changes_data, [&] {
        try {
            // Sending is the point of no return: the request's deadline no longer counts.
            return submit({step}, no_deadline);
        } catch (const Error& error) {
            if (!session_->unanswered()) {
                throw;
            }
            // A server that has not read the commit yet then drops it.
            session_->disconnect();
            throw OutcomeUnknown(
                "the commit was sent, but no reply came: " + std::string(error.message()), {},
                std::current_exception());
        }
    });
    try {
        session_->await_replicas(no_deadline);
    } catch (const Error& error) {
        throw OutcomeUnknown(
            "the commit was applied, but a failover may lose it: " + std::string(error.message()),
            {}, std::current_exception());
    }
    if (answer.word == "failed") {
        throw PartialCommit(describe_failure(answer[0].text));
    }
    if (answer.word == "integer") {
        return {.kind = RedisReply::Kind::integer,
                .integer = parse_integer(answer[0].text).value()};
    }
    return answer[0];
}

// jtx calls this just before it identifies the resource for the decision.
std::optional<std::string> RedisBranch::prepare_obstacle() {
    // A new connection is what notices that the server was replaced during the transaction.
    session_.connect();
    auto& identity = database_.identity();
    // Learning it here lets the transaction give up on a silent server, which `identify` cannot.
    for (named_ = identity.known(); !named_.identity; named_ = identity.known()) {
        session_.when_free(Sending::harmless, [&] {
            identity.learn(*session_, server_.command_limit(context_));
            return Answer{};
        });
    }
    return std::nullopt;
}

Answer RedisBranch::try_to_prepare(const PreparedBranch& label) {
    // A server that has become a replica no longer answers for its identity, so its successor can
    // take a branch under it.
    if (database_.identity().known().epoch != named_.epoch && !session_.demoted()) {
        return {"replaced", {}};
    }
    try {
        return submit({"prepare", to_string(label.transaction), to_string(label),
                       to_string(named_.identity.value()), session_.demoted() ? "demoted" : "",
                       session_.reserving() ? "reserving" : ""},
                      commit_waiter());
    } catch (...) {
        state_ = session_->unanswered() ? State::perhaps_prepared : State::open;
        throw;
    }
}

Vote RedisBranch::prepare(const PreparedBranch& label) {
    const auto attempt = [&] { return try_to_prepare(label); };
    auto answer = session_.when_free(Sending::changes_data, attempt);
    // The connection has outlived the data, so this is still the server that the decision names.
    if (answer.word == "flushed" && !session_.demoted()) {
        database_.identity().restore(*session_, named_.identity.value(),
                                     server_.command_limit(context_));
        answer = session_.when_free(Sending::changes_data, attempt);
    }
    if (!answer.word.empty()) {
        database_.identity().forget(named_.epoch);
        session_->disconnect();
        throw Conflict(server_.url().describe() +
                       " was replaced, lost its data or got a new identity during the transaction");
    }
    state_ = State::prepared;
    session_->await_replicas(commit_waiter());
    return Vote::prepared;
}

// A replica has run nothing, and a new connection may lead to the new primary.
std::optional<BranchEnd> RedisBranch::finish_on_primary(Verdict verdict, Deadline deadline) {
    for (bool first = true;; first = false) {
        session_->connect(deadline);
        try {
            return database_.finish(*session_, context_.id(), verdict, Finisher::owner, deadline);
        } catch (const ResourceError& error) {
            if (!first || !is_code_of_replica(error.code_name())) {
                throw;
            }
        }
    }
}

BranchEnd RedisBranch::finish(Verdict verdict) {
    const auto deadline = verdict == Verdict::commit ? no_deadline : after(rollback_limit);
    const State before = std::exchange(state_, State::ended);
    if (before == State::perhaps_prepared) {
        database_.roll_back_unanswered(*session_, context_.id());
        // The transaction may still hold a lock that others wait for.
        if (server_.silent()) {
            throw_prepare_unanswered();
        }
    }
    try {
        if (auto end = finish_on_primary(verdict, deadline)) {
            if (verdict == Verdict::commit && end->state == BranchState::committed) {
                session_->await_replicas(deadline);
            }
            return std::move(*end);
        }
    } catch (...) {
        if (verdict == Verdict::commit) {
            database_.owe_finish(context_.id());
        }
        throw;
    }
    if (verdict == Verdict::commit) {
        return {BranchState::unknown,
                server_.url().describe() +
                    " has neither the prepared branch nor a sign of its end; it has lost data"};
    }
    if (before == State::perhaps_prepared) {
        throw_prepare_unanswered();
    }
    return {BranchState::rolled_back};
}

void RedisBranch::throw_prepare_unanswered() const {
    throw ResourceError("the prepare had no reply; if it still reaches " +
                        server_.url().describe() + ", it is rolled back");
}

void RedisBranch::rollback() {
    if (state_ == State::prepared || state_ == State::perhaps_prepared) {
        finish(Verdict::roll_back);
    }
}

}  // namespace jtx::detail::redis
