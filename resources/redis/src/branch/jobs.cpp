#include "branch/jobs.hpp"

#include <array>
#include <utility>

#include "workspace/sharing.hpp"

namespace jtx::detail::redis {
namespace {

// How long a worker tries to settle a branch that keeps a job from it, before it goes on without.
constexpr auto settling_limit = std::chrono::seconds(1);

void validate(const RedisQueue& queue) {
    const auto require = [](bool holds, const std::string& rule) {
        if (!holds) {
            throw UsageError("a RedisQueue's " + rule);
        }
    };
    require(!queue.stream.empty(), "stream must not be empty");
    require(!queue.group.empty(), "group must not be empty");
    require(queue.take_over_after.count() > 0, "take_over_after must be positive");
    require(queue.max_deliveries > 0, "max_deliveries must be at least 1");
    require(queue.failed_stream != queue.stream, "failed_stream must differ from its stream");
}

/// Taking a job uses its stream like an acknowledgement, and may add to the other stream.
Packer locks_for(const RedisQueue& queue) {
    Packer locks;
    locks.array(2);
    locks.text(lock_field, queue.stream);
    locks.text(lock_field, failed_stream_of(queue));
    locks.texts(std::array<std::string, 2>{"A", "X"});
    return locks;
}

RedisJob job_in(Answer& answer) {
    RedisJob job{.id = answer[0].text, .deliveries = answer[2].integer};
    auto& words = answer.values.at(1).elements;
    for (std::size_t i = 0; i + 1 < words.size(); i += 2) {
        job.fields[std::move(words[i].text)] = std::move(words[i + 1].text);
    }
    return job;
}

/// Takes one step towards settling a branch. Returns false if it has been tried for long enough.
bool try_to_settle(const std::string& label, const RedisQueue& queue, Context& context,
                   Wait& wait) {
    try {
        context.await(PreparedBranch::parse(label), "a job of " + quote(queue.stream), wait);
        return true;
    } catch (const InDoubt&) {
        return false;
    } catch (const Conflict&) {
        if (context.status() != Status::active) {
            throw;
        }
        return false;
    }
}

}  // namespace

std::string failed_stream_of(const RedisQueue& queue) {
    return queue.failed_stream.empty() ? queue.stream + ":failed" : queue.failed_stream;
}

std::optional<RedisJob> deliver_job(const RedisQueue& queue, std::chrono::milliseconds wait,
                                    BranchSession& session, Context& context) {
    validate(queue);
    const auto until = after(wait);
    const auto locks = locks_for(queue);
    std::string seen;
    std::string passed_over;
    std::optional<Wait> settling;
    for (;;) {
        // A delivery whose reply is lost only makes its job overdue.
        auto answer = session.ask(
            Script::take_job,
            {locks.bytes(), queue.stream, queue.group,
             context.node().empty() ? "jtx" : context.node(),
             std::to_string(queue.take_over_after.count()), std::to_string(queue.max_deliveries),
             failed_stream_of(queue), queue.remove_when_done ? "remove" : "",
             entry_prefix(queue.group), passed_over});
        if (answer.word == "ok") {
            return job_in(answer);
        }
        // A branch that is about to add a job is left to its owner at first.
        const auto& label = answer[0].text;
        const bool is_new = std::exchange(seen, label) != label;
        if (!settling || (is_new && (answer.word == "overdue" || !has_passed(until)))) {
            settling.emplace(context, settling_limit);
        }
        if (!label.empty() && (answer.word == "overdue" || !is_new || has_passed(until))) {
            if (!try_to_settle(label, queue, context, *settling)) {
                passed_over += label + " ";
            }
        } else if (!session.block(until, [&](std::chrono::milliseconds time) {
                       return Words{"XREAD",
                                    "COUNT",
                                    "1",
                                    "BLOCK",
                                    std::to_string(time.count()),
                                    "STREAMS",
                                    queue.stream,
                                    answer[1].text};
                   })) {
            return std::nullopt;
        }
    }
}

}  // namespace jtx::detail::redis
