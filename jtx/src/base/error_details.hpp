#pragma once

#include <atomic>
#include <exception>
#include <optional>
#include <string>
#include <string_view>

#include <jtx/errors.hpp>

namespace jtx::detail {

/// Where an error happened. Any part may be missing.
struct ErrorLocation {
    std::optional<TransactionId> transaction{};
    std::string_view name{};
    std::string_view resource{};
    /// Whether each operation there commits by itself.
    bool outside_transaction = false;
};

/// What is known to be stored after an error. The error's closing words follow from it.
enum class Effect {
    unstated,
    call_failed,         ///< The call that threw has committed nothing.
    transaction_failed,  ///< Nor has its transaction, if it has one.
    statement_ran,       ///< Only reading a statement's result failed.
    rolled_back,
    committed,
    partly_committed,
    perhaps_committed,
};

/// The contents of an Error. Its copies share them, so that copying cannot throw.
struct ErrorDetails {
    std::string message{};
    Effect effect = Effect::unstated;
    std::string advice{};
    std::exception_ptr cause{};
    std::optional<TransactionId> transaction{};
    std::string resource{};
    bool outside_transaction = false;
    /// What `what()` returns, with and without the closing words.
    std::string text{};
    std::string bare_text{};
    std::atomic<bool> closing_words_hold{true};

    std::string marked_by{};
    std::string reason{};
    std::string code_name{};
    Outcome outcome{};

    /// Adds `location` to an error that has none yet.
    static void locate(const Error& error, const ErrorLocation& location);
    /// Sets the closing words of an error that has not been thrown yet.
    static void close_with(const Error& error, Effect effect, std::string_view advice);
    /// Takes "committed nothing", and the advice that rests on it, from an error and its causes.
    /// This is for one that only explains another error, or that is passed on as a warning.
    static void withdraw_no_effect(const Error& error) noexcept;
    static void withdraw_no_effect(const std::exception_ptr& error) noexcept;
    static bool is_outside_transaction(const Error& error) noexcept {
        return error.details_->outside_transaction;
    }
};

template <class E>
E located(E error, const ErrorLocation& location) {
    ErrorDetails::locate(error, location);
    return error;
}

/// Returns the exception being handled, with its location added. One that is not jtx's own becomes
/// the cause of a ResourceError.
std::exception_ptr resource_failure(const ErrorLocation& location) noexcept;

/// What an exception says, without the location and the closing words of an Error.
std::string message_of(const std::exception_ptr& exception);

/// Such as `transaction "checkout" (5f3a...)`.
std::string describe_transaction(TransactionId id, std::string_view name);

}  // namespace jtx::detail
