#pragma once

#include <compare>
#include <cstdint>
#include <functional>
#include <iosfwd>
#include <optional>
#include <string>
#include <string_view>

namespace jtx {

/// Names one physical transaction among those of all processes and hosts. Prints as 32 hex digits.
struct TransactionId {
    std::uint64_t origin = 0;    ///< Random for each process.
    std::uint64_t sequence = 0;  ///< Counts up within it.

    /// The id that prints as `text`, if there is one.
    static std::optional<TransactionId> parse(std::string_view text) noexcept;

    friend auto operator<=>(const TransactionId&, const TransactionId&) = default;
};

std::string to_string(const TransactionId& id);
std::ostream& operator<<(std::ostream& out, const TransactionId& id);

}  // namespace jtx

template <>
struct std::hash<jtx::TransactionId> {
    std::size_t operator()(const jtx::TransactionId& id) const noexcept {
        return std::hash<std::uint64_t>{}(id.origin ^ id.sequence);
    }
};
