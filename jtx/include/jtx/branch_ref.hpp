#pragma once

#include <memory>
#include <optional>
#include <type_traits>
#include <utility>

namespace jtx {

class Branch;

/// Whether an operation outside a transaction may be run again after a Conflict.
enum class Rerun { allowed, never };

namespace detail {

class Enlistment;

/// A resource's place in one transaction. It outlives the transaction, to refuse late use.
struct Link {
    std::shared_ptr<Enlistment> enlistment;
};

struct Operation {
    enum class Kind { read, stream, write };
    Kind kind;
    Rerun rerun;
    void* body;
    void (*call)(void* body, Branch& branch);
};

void operate(const Link& link, const Operation& operation);

}  // namespace detail

/// How a resource's `Access` reaches its branch, whose type is `B`.
///
/// Each call first refuses a transaction that has ended, is suspended, belongs to another thread or
/// process, is marked rollback-only or is past its deadline. It then runs `body(B&)` while no other
/// thread works in the transaction, and returns its value. An exception from `body` leaves the
/// transaction open, unless it is a Timeout or the branch calls Context::abandon.
template <class B>
class BranchRef {
public:
    BranchRef(detail::Link link) noexcept : link_(std::move(link)) {}

    template <class Body>
    auto read(Body&& body, Rerun rerun = Rerun::allowed) const {
        return operate(Kind::read, rerun, body);
    }

    /// As `read`, but throws ReadOnly in a read-only request.
    template <class Body>
    auto write(Body&& body, Rerun rerun = Rerun::allowed) const {
        return operate(Kind::write, rerun, body);
    }

    /// As `read`, for a body that hands data to the user's code. It is never run again, and that
    /// code may make nested requests: the branch's savepoints can come and go meanwhile.
    template <class Body>
    auto stream(Body&& body) const {
        return operate(Kind::stream, Rerun::never, body);
    }

private:
    using Kind = detail::Operation::Kind;

    template <class Body>
    auto operate(Kind kind, Rerun rerun, Body& body) const {
        using Result = std::decay_t<std::invoke_result_t<Body&, B&>>;
        if constexpr (std::is_void_v<Result>) {
            auto call = [&](Branch& branch) { body(static_cast<B&>(branch)); };
            detail::operate(link_, {kind, rerun, &call, &invoke<decltype(call)>});
        } else {
            std::optional<Result> result;
            auto call = [&](Branch& branch) { result.emplace(body(static_cast<B&>(branch))); };
            detail::operate(link_, {kind, rerun, &call, &invoke<decltype(call)>});
            return std::move(result).value();
        }
    }

    template <class Call>
    static void invoke(void* call, Branch& branch) {
        (*static_cast<Call*>(call))(branch);
    }

    detail::Link link_;
};

}  // namespace jtx
