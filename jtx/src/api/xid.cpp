#include "api/xid.hpp"

#include "support/stable_hash.hpp"

namespace jtx::detail {
namespace {

constexpr std::int32_t format_id = 0x6a747831;  // "jtx1": the last byte is the format version
constexpr std::size_t identity_bytes = 8;
constexpr std::size_t most_deciders = 7;

void append(std::string& bytes, Identity identity) {
    for (auto shift = 8 * identity_bytes; shift > 0; shift -= 8) {
        bytes.push_back(static_cast<char>(identity.value >> (shift - 8)));
    }
}

Identity identity_at(std::string_view bytes, std::size_t offset) {
    Identity identity;
    for (const char byte : bytes.substr(offset, identity_bytes)) {
        identity.value = identity.value << 8U | static_cast<unsigned char>(byte);
    }
    return identity;
}

}  // namespace

Identity xa_identity(std::string_view text) noexcept {
    return {stable_hash(text)};
}

Xid make_xid(const PreparedBranch& label, Identity resource) {
    if (label.deciders.size() > most_deciders) {
        throw UsageError("an Xid has room for " + std::to_string(most_deciders) +
                         " resources that keep decisions, and the manager has more");
    }
    Xid xid{format_id, to_string(label.transaction) + ":" + label.node};
    append(xid.branch_qualifier, resource);
    for (const auto decider : label.deciders) {
        append(xid.branch_qualifier, decider);
    }
    return xid;
}

std::optional<PreparedBranch> read_xid(const Xid& xid, Identity resource) {
    if (xid.format_id > format_id && xid.format_id >> 8 == format_id >> 8) {
        throw ResourceError("the Xid " + quote(xid.global_id) +
                            " takes a newer jtx; it is left as it is");
    }
    const std::string_view global = xid.global_id;
    const std::string_view qualifier = xid.branch_qualifier;
    const auto colon = global.find(':');
    const auto transaction = TransactionId::parse(global.substr(0, colon));
    if (xid.format_id != format_id || colon == std::string_view::npos || !transaction ||
        qualifier.size() % identity_bytes != 0 || identity_at(qualifier, 0) != resource) {
        return std::nullopt;
    }
    PreparedBranch label{*transaction, {}, std::string(global.substr(colon + 1))};
    for (auto offset = identity_bytes; offset < qualifier.size(); offset += identity_bytes) {
        label.deciders.push_back(identity_at(qualifier, offset));
    }
    return label;
}

}  // namespace jtx::detail
