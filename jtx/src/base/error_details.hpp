#pragma once

#include <exception>
#include <optional>
#include <string>
#include <string_view>

#include <jtx/errors.hpp>

namespace jtx::detail {

/// Where an error happened. Any part may be missing.
struct Place {
    std::optional<TransactionId> transaction{};
    std::string_view name{};
    std::string_view resource{};
};

/// The contents of an Error. Its copies share them, so that copying cannot throw.
struct ErrorDetails {
    std::string message{};
    std::string advice{};
    std::exception_ptr cause{};
    std::optional<TransactionId> transaction{};
    std::string resource{};
    std::string text{};

    std::string marked_by{};
    std::string reason{};
    std::string code_name{};
    Outcome outcome{};

    /// Adds `place` to an error that has none yet.
    static void locate(const Error& error, const Place& place);
};

template <class E>
E located(E error, const Place& place) {
    ErrorDetails::locate(error, place);
    return error;
}

/// The exception being handled as an Error with its place; a foreign one becomes a ResourceError.
std::exception_ptr resource_failure(const Place& place) noexcept;

/// What an exception says, without the place and the advice of an Error.
std::string message_of(const std::exception_ptr& exception);

/// Such as `transaction "checkout" (5f3a...)`.
std::string describe_transaction(TransactionId id, std::string_view name);

}  // namespace jtx::detail
