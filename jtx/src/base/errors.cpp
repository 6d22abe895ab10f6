#include <utility>

#include <jtx/errors.hpp>

#include "base/error_details.hpp"
#include "base/enquote.hpp"

namespace jtx {
namespace {

std::string with_advice(std::string text, std::string_view advice) {
    if (!advice.empty()) {
        text.append(text.ends_with('.') ? " " : ". ").append(advice);
    }
    return text;
}

}  // namespace

Error::Error(const std::string& message, std::exception_ptr cause)
    : Error(message, std::move(cause), {}) {}

Error::Error(const std::string& message, std::exception_ptr cause, std::string_view advice)
    : std::runtime_error(message),
      details_(std::make_shared<detail::ErrorDetails>(detail::ErrorDetails{
          .message = message, .advice = std::string(advice), .cause = std::move(cause)})) {
    details_->text = with_advice(message, advice);
}

const char* Error::what() const noexcept {
    return details_->text.c_str();
}

std::string_view Error::message() const noexcept {
    return details_->message;
}

std::optional<TransactionId> Error::transaction() const noexcept {
    return details_->transaction;
}

std::string_view Error::resource() const noexcept {
    return details_->resource;
}

std::exception_ptr Error::cause() const noexcept {
    return details_->cause;
}

UsageError::UsageError(const std::string& message, std::exception_ptr cause)
    : Error(message, std::move(cause), "This call committed nothing; correct the call.") {}

PropagationError::PropagationError(const std::string& message)
    : Error(message, nullptr, "This call did nothing; change the request's mode or its caller.") {}

ReadOnly::ReadOnly(const std::string& message, std::exception_ptr cause)
    : Error(message, std::move(cause),
            "Nothing was written; write in a request that is not read-only.") {}

Timeout::Timeout(const std::string& message, std::exception_ptr cause)
    : Error(message, std::move(cause), "Nothing was committed; try again, or allow more time.") {}

SelfDeadlock::SelfDeadlock(const std::string& message)
    : Error(message, nullptr,
            "Nothing was committed; join the outer transaction, or do this work after it ends.") {}

RolledBack::RolledBack(const std::string& marked_by, const std::string& reason,
                       std::exception_ptr cause)
    : Error("marked rollback-only by " + marked_by + (reason.empty() ? "" : ": " + reason),
            std::move(cause),
            "Nothing was committed; to survive a failure, run its part in a nested request.") {
    details().marked_by = marked_by;
    details().reason = reason;
}

std::string_view RolledBack::marked_by() const noexcept {
    return details().marked_by;
}

std::string_view RolledBack::reason() const noexcept {
    return details().reason;
}

Conflict::Conflict(const std::string& message, std::exception_ptr cause)
    : Error(message, std::move(cause),
            "Nothing was committed; run the transaction again, as Mode::attempts does.") {}

InDoubt::InDoubt(const std::string& message, TransactionId holder)
    : Error(message, nullptr,
            "Nothing was committed; run recovery where the holder's decider is, or resolve it."),
      holder_(holder) {}

ResourceError::ResourceError(const std::string& message, int code, std::exception_ptr cause)
    : Error(message, std::move(cause), "This call committed nothing; mend the cause and retry."),
      code_(code) {}

ResourceError::ResourceError(const std::string& message, std::string_view code_name, int code)
    : ResourceError(message, code) {
    details().code_name = code_name;
}

std::string_view ResourceError::code_name() const noexcept {
    return details().code_name;
}

PartialCommit::PartialCommit(const std::string& message, Outcome outcome, std::exception_ptr cause)
    : Error(message, std::move(cause),
            "A part is committed: do not retry, but complete or undo the work by hand.") {
    details().outcome = std::move(outcome);
}

const Outcome& PartialCommit::outcome() const noexcept {
    return details().outcome;
}

OutcomeUnknown::OutcomeUnknown(const std::string& message, Outcome outcome,
                               std::exception_ptr cause)
    : Error(message, std::move(cause),
            "It may be committed: run recovery, and look at the data before any retry.") {
    details().outcome = std::move(outcome);
}

const Outcome& OutcomeUnknown::outcome() const noexcept {
    return details().outcome;
}

std::string quote(std::string_view text) {
    constexpr std::size_t longest = 200;
    return detail::enquote(text.substr(0, longest), "\\x") + (text.size() > longest ? "..." : "");
}

namespace detail {

void ErrorDetails::locate(const Error& error, const Place& place) {
    auto& details = *error.details_;
    if (details.transaction || !details.resource.empty()) {
        return;
    }
    details.transaction = place.transaction;
    details.resource = place.resource;
    std::string where;
    if (!place.resource.empty()) {
        where = "resource " + quote(place.resource) + (place.transaction ? " in " : "");
    }
    if (place.transaction) {
        where += describe_transaction(*place.transaction, place.name);
    }
    details.text = with_advice(where + (where.empty() ? "" : ": ") + details.message,  //
                               details.advice);
}

std::exception_ptr resource_failure(const Place& place) noexcept {
    auto failure = std::current_exception();
    try {
        throw;
    } catch (const Error& error) {
        ErrorDetails::locate(error, place);
        return failure;
    } catch (...) {
        return std::make_exception_ptr(
            located(ResourceError(message_of(failure), 0, failure), place));
    }
}

std::string message_of(const std::exception_ptr& exception) {
    if (!exception) {
        return {};
    }
    try {
        std::rethrow_exception(exception);
    } catch (const Error& error) {
        return std::string(error.message());
    } catch (const std::exception& error) {
        return error.what();
    } catch (...) {
        return "an exception that is no std::exception";
    }
}

std::string describe_transaction(TransactionId id, std::string_view name) {
    return name.empty() ? "transaction " + to_string(id)
                        : "transaction " + quote(name) + " (" + to_string(id) + ")";
}

}  // namespace detail
}  // namespace jtx
