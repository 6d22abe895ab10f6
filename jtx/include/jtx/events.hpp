#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <iosfwd>
#include <memory>
#include <string_view>

#include <jtx/transaction_id.hpp>

namespace jtx {

/// What an Event tells of. Each is sent once the step is done.
enum class EventKind {
    request,           ///< A request opened a transaction or savepoint, or began to run without.
    join,              ///< A request joined by its propagation.
    ignored_by_scope,  ///< A request joined by its scope, whatever its propagation.
    begin,             ///< A resource began its real transaction.
    claim,             ///< The decider wrote the decision, not yet committed.
    prepare,           ///< A resource prepared.
    commit,            ///< A resource committed; with no resource, the request did.
    rollback,          ///< A resource rolled back; with no resource, the request did.
    retry,             ///< `run` starts over after a Conflict.
    recovery,          ///< Recovery ended a prepared branch.
};

/// One step of a transaction. It holds no keys, paths, SQL, values or error messages.
/// Its texts last for the call to the observer.
struct Event {
    EventKind kind = EventKind::request;
    TransactionId transaction{};
    /// The request's `Mode::name`.
    std::string_view name{};
    std::string_view resource{};
    /// The propagation of a request, or the state that a step left.
    std::string_view detail{};
    std::chrono::nanoseconds duration{};
    /// How many requests enclose the one concerned.
    std::size_t depth = 0;
};

/// Called on the thread that took the step, perhaps with locks held: it must not use the manager.
/// What it throws goes to the error handler.
using Observer = std::function<void(const Event&)>;

/// An observer that writes one JSON object a line. `out` must outlive the manager.
Observer json_lines(std::ostream& out);

/// An observer that counts. Copies share their counts, so keep one and give one to the manager.
class Counters {
public:
    Counters();
    void operator()(const Event& event) const noexcept;

    /// Events of that kind about whole requests: commits, rollbacks, retries and so on.
    [[nodiscard]] std::uint64_t requests(EventKind kind) const noexcept;
    /// Events of that kind about single resources.
    [[nodiscard]] std::uint64_t branches(EventKind kind) const noexcept;

private:
    struct Counts;
    std::shared_ptr<Counts> counts_;
};

std::string_view to_string(EventKind kind) noexcept;

}  // namespace jtx
