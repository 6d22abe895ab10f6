#pragma once

#include <compare>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <jtx/transaction_id.hpp>

// What resources store so that a commit can be finished after a crash. The text forms carry a
// format version; `parse` throws ResourceError for a newer version and for damage.

namespace jtx {

/// Names one database, root or server, whatever programs call it. Prints as 16 hex digits.
struct Identity {
    std::uint64_t value = 0;

    static Identity random();
    /// The identity that prints as `text`, if there is one.
    static std::optional<Identity> parse(std::string_view text) noexcept;

    friend auto operator<=>(const Identity&, const Identity&) = default;
};

/// The record that says a transaction is committed. Its decider stores it.
struct Decision {
    TransactionId transaction{};
    /// The resources that hold its prepared branches, in commit order.
    std::vector<Identity> branches{};

    static Decision parse(std::string_view text);

    friend bool operator==(const Decision&, const Decision&) = default;
};

/// The label of a prepared branch. The prepared resource stores it.
struct PreparedBranch {
    TransactionId transaction{};
    /// Who keeps the decision. Several if the label was fixed before the decider was chosen; none
    /// if the transaction could not be atomic.
    std::vector<Identity> deciders{};
    /// The manager's node name, for operators.
    std::string node{};

    static PreparedBranch parse(std::string_view text);

    friend bool operator==(const PreparedBranch&, const PreparedBranch&) = default;
};

/// These texts hold only letters, digits and `._-,:`.
std::string to_string(const Identity& identity);
std::string to_string(const Decision& decision);
std::string to_string(const PreparedBranch& branch);

namespace detail {
bool is_node_name(std::string_view text) noexcept;
}

}  // namespace jtx
