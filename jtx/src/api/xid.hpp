#pragma once

#include <optional>
#include <string_view>

#include <jtx/xa.hpp>

// The stored form of an XA branch's label; see docs/formats.md.

namespace jtx::detail {

Identity xa_identity(std::string_view text) noexcept;

/// Throws UsageError if the label names more deciders than an Xid has room for.
Xid make_xid(const PreparedBranch& label, Identity resource);
/// Returns nothing for an Xid of another transaction manager or resource. Throws ResourceError for
/// one that a newer jtx made.
std::optional<PreparedBranch> read_xid(const Xid& xid, Identity resource);

}  // namespace jtx::detail
