#include <array>
#include <ostream>

#include <jtx/errors.hpp>
#include <jtx/events.hpp>
#include <jtx/mode.hpp>
#include <jtx/outcome.hpp>
#include <jtx/version.hpp>

namespace jtx {
namespace {

template <class Enum, std::size_t Count>
std::string_view name_of(Enum value, const std::array<std::string_view, Count>& names) {
    const auto index = static_cast<std::size_t>(value);
    return index < Count ? names[index] : "invalid";
}

}  // namespace

std::string_view version() noexcept {
    return JTX_VERSION;
}

std::string_view to_string(Propagation propagation) noexcept {
    static constexpr auto names = std::to_array<std::string_view>(
        {"required", "supports", "mandatory", "requires_new", "not_supported", "never", "nested"});
    return name_of(propagation, names);
}

std::string_view to_string(Isolation isolation) noexcept {
    static constexpr auto names =
        std::to_array<std::string_view>({"resource_default", "read_uncommitted", "read_committed",
                                         "repeatable_read", "serializable"});
    return name_of(isolation, names);
}

std::string_view to_string(Status status) noexcept {
    static constexpr auto names = std::to_array<std::string_view>(
        {"no_transaction", "active", "marked_rollback", "preparing", "prepared", "committing",
         "committed", "rolling_back", "rolled_back", "unknown"});
    return name_of(status, names);
}

std::string_view to_string(BranchState state) noexcept {
    static constexpr auto names = std::to_array<std::string_view>(
        {"committed", "rolled_back", "pending", "failed", "unknown"});
    return name_of(state, names);
}

std::string_view to_string(EventKind kind) noexcept {
    static constexpr auto names =
        std::to_array<std::string_view>({"request", "join", "ignored_by_scope", "begin", "claim",
                                         "prepare", "commit", "rollback", "retry", "recovery"});
    return name_of(kind, names);
}

std::optional<BranchState> Outcome::of(std::string_view resource) const noexcept {
    for (const auto& line : resources) {
        if (line.resource == resource) {
            return line.state;
        }
    }
    return std::nullopt;
}

std::string to_string(const Outcome& outcome) {
    std::string text(to_string(outcome.status));
    const char* separator = ": ";
    for (const auto& line : outcome.resources) {
        text += std::exchange(separator, ", ") + quote(line.resource) + " ";
        text += to_string(line.state);
        if (!line.detail.empty()) {
            text += " (" + line.detail + ")";
        }
    }
    return text;
}

std::ostream& operator<<(std::ostream& out, Status status) {
    return out << to_string(status);
}

std::ostream& operator<<(std::ostream& out, BranchState state) {
    return out << to_string(state);
}

std::ostream& operator<<(std::ostream& out, const Outcome& outcome) {
    return out << to_string(outcome);
}

}  // namespace jtx
