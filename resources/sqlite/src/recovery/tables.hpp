#pragma once

#include <optional>
#include <span>
#include <vector>

#include "connection/connection.hpp"

// jtx's tables in a database. docs/formats.md has the format. The functions that read them throw
// ResourceError for a format that is newer than this one.

namespace jtx::detail::sqlite {

/// Throws ResourceError if that cannot be told.
bool exists(const DatabaseFile& file);
bool has_tables(Connection& connection);

struct StoredIdentities {
    /// Empty in a database that has none, and in a copy that has not stored its own yet.
    std::optional<Identity> current{};
    std::vector<Identity> former{};
};

StoredIdentities read_identities(Connection& connection);
/// Creates the tables if they are missing. The identity that was stored becomes a former one.
Identity store_new_identity(Connection& writer);
/// Makes a write that changes nothing of meaning.
void raise_fence(Connection& writer);

/// These need the tables.
std::optional<Decision> find_record(Connection& connection, TransactionId transaction);
std::vector<Decision> read_records(Connection& connection);
void delete_records(Connection& writer, std::span<const TransactionId> transactions);
/// Returns false, and stores nothing, unless the tables are there with this identity.
bool insert_record(Connection& writer, const Decision& decision, Identity identity);

}  // namespace jtx::detail::sqlite
