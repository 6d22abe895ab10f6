#include <utility>

#include <jtx/resource.hpp>

#include "base/enquote.hpp"
#include "base/error_details.hpp"

namespace jtx {
namespace {

using detail::Effect;
using detail::ErrorDetails;

// The only place that tells a user what is stored after an error.
std::string_view words_for(Effect effect, bool outside_transaction) {
    switch (effect) {
        case Effect::call_failed:
        case Effect::transaction_failed:
            if (outside_transaction) {
                return "This call committed nothing, and the calls before it stay committed";
            }
            return effect == Effect::call_failed ? "This call committed nothing"
                                                 : "Nothing was committed";
        case Effect::statement_ran:
            return "This error does not undo the statement";
        case Effect::rolled_back:
            return "Nothing was committed";
        case Effect::committed:
            return "It is committed";
        case Effect::partly_committed:
            return "A part is committed";
        case Effect::perhaps_committed:
            return "It may be committed";
        case Effect::unstated:
            break;
    }
    return {};
}

void compose_text(ErrorDetails& details) {
    std::string closing(words_for(details.effect, details.outside_transaction));
    if (!details.advice.empty()) {
        closing += closing.empty() ? details.advice : "; " + details.advice;
    }
    details.text = details.bare_text;
    if (!closing.empty()) {
        details.text.append(details.text.ends_with('.') ? " " : ". ").append(closing);
        details.text.append(closing.ends_with('.') ? "" : ".");
    }
}

}  // namespace

Error::Error(const std::string& message, std::exception_ptr cause)
    : Error(message, std::move(cause), {}) {}

Error::Error(const std::string& message, std::exception_ptr cause, std::string_view advice)
    : std::runtime_error(message), details_(std::make_shared<ErrorDetails>()) {
    details_->message = message;
    details_->bare_text = message;
    details_->cause = std::move(cause);
    ErrorDetails::close_with(*this, Effect::unstated, advice);
}

const char* Error::what() const noexcept {
    return (details_->closing_words_hold ? details_->text : details_->bare_text).c_str();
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
    : Error(message, std::move(cause)) {
    ErrorDetails::close_with(*this, Effect::call_failed, "correct the call");
}

PropagationError::PropagationError(const std::string& message) : Error(message) {
    ErrorDetails::close_with(*this, Effect::call_failed, "change the request's mode or its caller");
}

ReadOnly::ReadOnly(const std::string& message, std::exception_ptr cause)
    : Error(message, std::move(cause)) {
    ErrorDetails::close_with(*this, Effect::call_failed,
                             "write where neither the request nor the resource is read-only");
}

Timeout::Timeout(const std::string& message, std::exception_ptr cause)
    : Error(message, std::move(cause)) {
    ErrorDetails::close_with(*this, Effect::transaction_failed, "try again, or allow more time");
}

SelfDeadlock::SelfDeadlock(const std::string& message) : Error(message) {
    ErrorDetails::close_with(*this, Effect::transaction_failed,
                             "join that transaction, or do this work after it ends");
}

RolledBack::RolledBack(const std::string& marked_by, const std::string& reason,
                       std::exception_ptr cause)
    : Error("marked rollback-only by " + marked_by + (reason.empty() ? "" : ": " + reason),
            std::move(cause)) {
    ErrorDetails::close_with(*this, Effect::transaction_failed, {});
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
    : Error(message, std::move(cause)) {
    ErrorDetails::close_with(*this, Effect::transaction_failed,
                             "try again, as Mode::attempts does for a transaction");
}

InDoubt::InDoubt(const std::string& message, TransactionId holder)
    : Error(message), holder_(holder) {
    ErrorDetails::close_with(*this, Effect::transaction_failed,
                             "recover or resolve the holder, where its resources are");
}

ResourceError::ResourceError(const std::string& message, int code, std::exception_ptr cause)
    : Error(message, std::move(cause)), code_(code) {
    ErrorDetails::close_with(*this, Effect::call_failed, "mend the cause and retry");
}

ResourceError::ResourceError(const std::string& message, std::string_view code_name, int code)
    : ResourceError(message, code) {
    details().code_name = code_name;
}

std::string_view ResourceError::code_name() const noexcept {
    return details().code_name;
}

PartialCommit::PartialCommit(const std::string& message, Outcome outcome, std::exception_ptr cause)
    : Error(message, std::move(cause)) {
    ErrorDetails::close_with(*this, Effect::partly_committed,
                             "do not retry, but complete or undo the work by hand");
    details().outcome = std::move(outcome);
}

const Outcome& PartialCommit::outcome() const noexcept {
    return details().outcome;
}

OutcomeUnknown::OutcomeUnknown(const std::string& message, Outcome outcome,
                               std::exception_ptr cause)
    : Error(message, std::move(cause)) {
    ErrorDetails::close_with(*this, Effect::perhaps_committed,
                             "run recovery, and look at the data before any retry");
    details().outcome = std::move(outcome);
}

const Outcome& OutcomeUnknown::outcome() const noexcept {
    return details().outcome;
}

Pending::Pending(const std::string& message, std::exception_ptr cause)
    : Error(message, std::move(cause)) {
    ErrorDetails::close_with(*this, Effect::committed, "recovery applies the rest");
}

void detail::note_earlier_commit(const Error& error) noexcept {
    ErrorDetails::withdraw_no_effect(error);
}

std::string quote(std::string_view text) {
    constexpr std::size_t longest = 200;
    return detail::enquote(text.substr(0, longest), "\\x") + (text.size() > longest ? "..." : "");
}

namespace detail {

void ErrorDetails::locate(const Error& error, const ErrorLocation& location) {
    auto& details = *error.details_;
    if (details.transaction || !details.resource.empty()) {
        return;
    }
    details.transaction = location.transaction;
    details.resource = location.resource;
    std::string where;
    if (!location.resource.empty()) {
        where = "resource " + quote(location.resource) + (location.transaction ? " in " : "");
    }
    if (location.transaction) {
        where += describe_transaction(*location.transaction, location.name);
    }
    details.outside_transaction = location.outside_transaction;
    details.bare_text = where + (where.empty() ? "" : ": ") + details.message;
    compose_text(details);
}

void ErrorDetails::close_with(const Error& error, Effect effect, std::string_view advice) {
    auto& details = *error.details_;
    details.effect = effect;
    details.advice = advice;
    compose_text(details);
    if (effect >= Effect::committed) {
        withdraw_no_effect(details.cause);
    }
}

void ErrorDetails::withdraw_no_effect(const Error& error) noexcept {
    auto& details = *error.details_;
    if (details.effect == Effect::call_failed || details.effect == Effect::transaction_failed) {
        details.closing_words_hold = false;
    }
    withdraw_no_effect(details.cause);
}

void ErrorDetails::withdraw_no_effect(const std::exception_ptr& error) noexcept {
    try {
        if (error) {
            std::rethrow_exception(error);
        }
    } catch (const Error& ours) {
        withdraw_no_effect(ours);
    } catch (...) {  // NOLINT(bugprone-empty-catch): only jtx's errors have closing words
    }
}

std::exception_ptr resource_failure(const ErrorLocation& location) noexcept {
    auto failure = std::current_exception();
    try {
        throw;
    } catch (const Error& error) {
        ErrorDetails::locate(error, location);
        return failure;
    } catch (...) {
        return std::make_exception_ptr(
            located(ResourceError(message_of(failure), 0, failure), location));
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
