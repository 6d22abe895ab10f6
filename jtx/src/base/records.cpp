#include <algorithm>
#include <ostream>
#include <utility>

#include <jtx/errors.hpp>
#include <jtx/records.hpp>

#include "base/process.hpp"
#include "support/text.hpp"

namespace jtx {
namespace {

constexpr std::string_view format_version = "1";
constexpr std::size_t hex_width = 16;

std::vector<std::string_view> split(std::string_view text, char separator) {
    std::vector<std::string_view> parts;
    for (auto end = text.find(separator); end != std::string_view::npos;
         end = text.find(separator)) {
        parts.push_back(text.substr(0, end));
        text.remove_prefix(end + 1);
    }
    parts.push_back(text);
    return parts;
}

// Both records start as VERSION:TRANSACTION:IDENTITY,IDENTITY,...
std::string format(const TransactionId& transaction, const std::vector<Identity>& identities) {
    std::string text;
    text.reserve((3 + identities.size()) * (hex_width + 1));
    text.append(format_version).append(":").append(to_string(transaction)).append(":");
    const char* separator = "";
    for (const auto& identity : identities) {
        text.append(std::exchange(separator, ",")).append(to_string(identity));
    }
    return text;
}

struct Fields {
    TransactionId transaction;
    std::vector<Identity> identities;
    std::string_view last;
};

[[noreturn]] void throw_damaged(std::string_view what, std::string_view text) {
    throw ResourceError(std::string(what) + " is damaged, and is left as it is: " + quote(text));
}

Fields parse_fields(std::string_view text, std::size_t count, std::string_view what) {
    const auto parts = split(text, ':');
    const auto version = parts.front();
    if (version != format_version && parts.size() > 1 && !version.empty() &&
        version.find_first_not_of("0123456789") == std::string_view::npos) {
        throw ResourceError(std::string(what) + " has format version " + quote(version) +
                            ", which takes a newer jtx; it is left as it is");
    }
    if (version != format_version || parts.size() != count) {
        throw_damaged(what, text);
    }
    const auto transaction = TransactionId::parse(parts[1]);
    if (!transaction) {
        throw_damaged(what, text);
    }
    Fields fields{*transaction, {}, parts.back()};
    if (!parts[2].empty()) {
        for (const auto part : split(parts[2], ',')) {
            const auto identity = Identity::parse(part);
            if (!identity) {
                throw_damaged(what, text);
            }
            fields.identities.push_back(*identity);
        }
    }
    return fields;
}

}  // namespace

std::optional<TransactionId> TransactionId::parse(std::string_view text) noexcept {
    if (text.size() != 2 * hex_width) {
        return std::nullopt;
    }
    const auto origin = detail::from_hex(text.substr(0, hex_width), hex_width);
    const auto sequence = detail::from_hex(text.substr(hex_width), hex_width);
    if (!origin || !sequence) {
        return std::nullopt;
    }
    return TransactionId{*origin, *sequence};
}

std::string to_string(const TransactionId& id) {
    std::string text;
    text.reserve(2 * hex_width);
    detail::append_hex(text, id.origin, hex_width);
    detail::append_hex(text, id.sequence, hex_width);
    return text;
}

std::ostream& operator<<(std::ostream& out, const TransactionId& id) {
    return out << to_string(id);
}

Identity Identity::random() {
    return {detail::random_number()};
}

std::optional<Identity> Identity::parse(std::string_view text) noexcept {
    if (const auto value = detail::from_hex(text, hex_width)) {
        return Identity{*value};
    }
    return std::nullopt;
}

std::string to_string(const Identity& identity) {
    return detail::to_hex(identity.value, hex_width);
}

Decision Decision::parse(std::string_view text) {
    auto fields = parse_fields(text, 3, "a decision record");
    return {fields.transaction, std::move(fields.identities)};
}

std::string to_string(const Decision& decision) {
    return format(decision.transaction, decision.branches);
}

PreparedBranch PreparedBranch::parse(std::string_view text) {
    constexpr std::string_view what = "the label of a prepared branch";
    auto fields = parse_fields(text, 4, what);
    if (!detail::is_node_name(fields.last)) {
        throw_damaged(what, text);
    }
    return {fields.transaction, std::move(fields.identities), std::string(fields.last)};
}

std::string to_string(const PreparedBranch& branch) {
    return format(branch.transaction, branch.deciders) + ":" + branch.node;
}

bool detail::is_node_name(std::string_view text) noexcept {
    return text.size() <= 28 && std::ranges::all_of(text, [](char c) {
               return is_letter_or_digit(c) || c == '.' || c == '_' || c == '-';
           });
}

}  // namespace jtx
