#pragma once

#include <exception>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>

#include <jtx/outcome.hpp>
#include <jtx/transaction_id.hpp>

namespace jtx {

namespace detail {
struct ErrorDetails;
}

/// The base of all that jtx throws. A resource gives only the message; jtx adds the names of the
/// transaction and the resource, what is stored, and what the caller can do.
class Error : public std::runtime_error {
public:
    explicit Error(const std::string& message, std::exception_ptr cause = nullptr);

    [[nodiscard]] const char* what() const noexcept override;
    /// What happened, without the names and the advice that `what()` adds.
    [[nodiscard]] std::string_view message() const noexcept;
    [[nodiscard]] std::optional<TransactionId> transaction() const noexcept;
    /// Empty if no single resource is concerned.
    [[nodiscard]] std::string_view resource() const noexcept;
    /// The exception that led to this one, or null.
    [[nodiscard]] std::exception_ptr cause() const noexcept;

protected:
    Error(const std::string& message, std::exception_ptr cause, std::string_view advice);
    [[nodiscard]] detail::ErrorDetails& details() const noexcept { return *details_; }

private:
    friend struct detail::ErrorDetails;
    std::shared_ptr<detail::ErrorDetails> details_;
};

/// A bug in the caller: second commit, wrong thread, wrong order, a path outside the root.
class UsageError : public Error {
public:
    explicit UsageError(const std::string& message, std::exception_ptr cause = nullptr);
};

/// The request's propagation does not fit the thread's transaction, or the lack of one.
class PropagationError : public Error {
public:
    explicit PropagationError(const std::string& message);
};

/// A write in a read-only request.
class ReadOnly : public Error {
public:
    explicit ReadOnly(const std::string& message, std::exception_ptr cause = nullptr);
};

/// The request's timeout has passed. Nothing was committed.
class Timeout : public Error {
public:
    explicit Timeout(const std::string& message, std::exception_ptr cause = nullptr);
};

/// The thread would wait for what one of its own transactions holds.
class SelfDeadlock : public Error {
public:
    explicit SelfDeadlock(const std::string& message);
};

/// The transaction is marked rollback-only. `cause()` is the first failure, if one marked it.
class RolledBack : public Error {
public:
    RolledBack(const std::string& marked_by, const std::string& reason,
               std::exception_ptr cause = nullptr);

    /// The request or resource that set the mark.
    [[nodiscard]] std::string_view marked_by() const noexcept;
    [[nodiscard]] std::string_view reason() const noexcept;
};

/// Lost a race; nothing was committed. The only error that `Mode::attempts` retries.
class Conflict : public Error {
public:
    explicit Conflict(const std::string& message, std::exception_ptr cause = nullptr);
};

/// A key or path is held by a prepared branch that this program cannot settle.
class InDoubt : public Error {
public:
    InDoubt(const std::string& message, TransactionId holder);

    /// The transaction that the holding branch belongs to.
    [[nodiscard]] TransactionId holder() const noexcept { return holder_; }

private:
    TransactionId holder_;
};

/// The resource refused, or is down.
class ResourceError : public Error {
public:
    explicit ResourceError(const std::string& message, int code = 0,
                           std::exception_ptr cause = nullptr);
    ResourceError(const std::string& message, std::string_view code_name, int code = 0);

    /// The native number: SQLite's extended result code, or an errno. 0 where there is none.
    [[nodiscard]] int code() const noexcept { return code_; }
    /// The native word: an SQLSTATE, or the first word of a Redis error. Empty where there is none.
    [[nodiscard]] std::string_view code_name() const noexcept;

private:
    int code_;
};

/// Some resources committed and others did not. Never retried.
class PartialCommit : public Error {
public:
    explicit PartialCommit(const std::string& message, Outcome outcome = {},
                           std::exception_ptr cause = nullptr);

    [[nodiscard]] const Outcome& outcome() const noexcept;
};

/// Some resource may or may not have committed. Never retried.
class OutcomeUnknown : public Error {
public:
    explicit OutcomeUnknown(const std::string& message, Outcome outcome = {},
                            std::exception_ptr cause = nullptr);

    [[nodiscard]] const Outcome& outcome() const noexcept;
};

/// Quotes text for a message: control characters and bytes that are not UTF-8 are escaped, and
/// what is longer than 200 bytes is cut.
std::string quote(std::string_view text);

}  // namespace jtx
