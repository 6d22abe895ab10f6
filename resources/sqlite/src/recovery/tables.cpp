#include "tables.hpp"

#include <string>
#include <system_error>

#include <sqlite3.h>

#include "support/platform/file_identity.hpp"
#include "support/utf8_path.hpp"

namespace jtx::detail::sqlite {
namespace {

constexpr std::int64_t format = 1;

std::optional<FileIdentity> find_file(const std::filesystem::path& path) {
    try {
        return identity_of(path);
    } catch (const std::system_error& error) {
        throw ResourceError(
            "cannot open the database " + quote(to_utf8(path)) + ": " + error.code().message(),
            SQLITE_CANTOPEN);
    }
}

[[noreturn]] void throw_damaged() {
    throw ResourceError("the table jtx_identity is damaged", SQLITE_CORRUPT);
}

template <class T>
T field(const SqlValue& value) {
    if (!std::holds_alternative<T>(value)) {
        throw_damaged();
    }
    return std::get<T>(value);
}

bool has_table(Connection& connection, std::string_view name) {
    bool found = false;
    connection.for_each_row("SELECT 1 FROM main.sqlite_master WHERE type = 'table' AND name = ?",
                            {name}, [&](auto /*row*/) { found = true; });
    return found;
}

Identity identity_in(const SqlValue& value) {
    const auto identity = Identity::parse(field<std::string_view>(value));
    if (!identity) {
        throw_damaged();
    }
    return *identity;
}

std::uint64_t number_in(const SqlValue& value) {
    return static_cast<std::uint64_t>(field<std::int64_t>(value));
}

}  // namespace

bool exists(const DatabaseFile& file) {
    return find_file(file.path()).has_value();
}

bool has_tables(Connection& connection) {
    if (!has_table(connection, "jtx_identity")) {
        return false;
    }
    connection.for_each_row("SELECT format FROM main.jtx_identity", {}, [](auto row) {
        if (const auto found = field<std::int64_t>(row[0]); found > format) {
            throw ResourceError("jtx's tables have format " + std::to_string(found) +
                                    ", which is newer than this program reads; upgrade jtx",
                                SQLITE_ERROR);
        }
    });
    return has_table(connection, "jtx_decisions");
}

StoredIdentities read_identities(Connection& connection) {
    StoredIdentities found;
    const auto file = find_file(connection.file().path());
    if (!file || !has_tables(connection)) {
        return found;
    }
    connection.for_each_row("SELECT identity, inode, born FROM main.jtx_identity", {},
                            [&](auto row) {
                                if (found.current || !found.former.empty()) {
                                    throw_damaged();
                                }
                                if (file->matches({number_in(row[1]), number_in(row[2])})) {
                                    found.current = identity_in(row[0]);
                                } else {
                                    found.former.push_back(identity_in(row[0]));
                                }
                            });
    if (has_table(connection, "jtx_former_identities")) {
        connection.for_each_row("SELECT identity FROM main.jtx_former_identities", {},
                                [&](auto row) { found.former.push_back(identity_in(row[0])); });
    }
    return found;
}

// Records that came with a copy stay: they are true, and may be all that is left of the original.
Identity store_new_identity(Connection& writer) {
    const auto identity = Identity::random();
    const auto file = find_file(writer.file().path()).value_or(FileIdentity{});
    // An identity whose records were dropped must not answer for them.
    if (has_tables(writer)) {
        writer.run(
            "CREATE TABLE IF NOT EXISTS main.jtx_former_identities(identity TEXT PRIMARY KEY) "
            "WITHOUT ROWID");
        writer.run(
            "INSERT OR IGNORE INTO main.jtx_former_identities SELECT identity FROM "
            "main.jtx_identity");
    } else {
        writer.run("DROP TABLE IF EXISTS main.jtx_former_identities");
    }
    writer.run(
        "CREATE TABLE IF NOT EXISTS main.jtx_identity(identity TEXT PRIMARY KEY, "
        "format INTEGER NOT NULL, inode INTEGER NOT NULL, born INTEGER NOT NULL, "
        "fence INTEGER NOT NULL) WITHOUT ROWID");
    writer.run(
        "CREATE TABLE IF NOT EXISTS main.jtx_decisions(id TEXT PRIMARY KEY, "
        "record TEXT NOT NULL) WITHOUT ROWID");
    writer.run("DELETE FROM main.jtx_identity");
    writer.run("INSERT INTO main.jtx_identity VALUES (?, ?, ?, ?, 0)",
               {to_string(identity), format, static_cast<std::int64_t>(file.inode),
                static_cast<std::int64_t>(file.born)});
    return identity;
}

std::optional<Decision> find_record(Connection& connection, TransactionId transaction) {
    std::optional<Decision> decision;
    connection.for_each_row(
        "SELECT record FROM main.jtx_decisions WHERE id = ?", {to_string(transaction)},
        [&](auto row) { decision = Decision::parse(column_as_text(row[0], 0)); });
    return decision;
}

void delete_records(Connection& writer, std::span<const TransactionId> transactions) {
    for (const auto& transaction : transactions) {
        writer.run("DELETE FROM main.jtx_decisions WHERE id = ?", {to_string(transaction)});
    }
}

void raise_fence(Connection& writer) {
    writer.run("UPDATE main.jtx_identity SET fence = fence + 1");
}

std::vector<Decision> read_records(Connection& connection) {
    std::vector<Decision> decisions;
    connection.for_each_row("SELECT record FROM main.jtx_decisions", {}, [&](auto row) {
        decisions.push_back(Decision::parse(column_as_text(row[0], 0)));
    });
    return decisions;
}

bool insert_record(Connection& writer, const Decision& decision, Identity identity) {
    try {
        writer.run(
            "INSERT INTO main.jtx_decisions SELECT ?, ? FROM main.jtx_identity "
            "WHERE identity = ? AND format = ?",
            {to_string(decision.transaction), to_string(decision), to_string(identity), format});
        return sqlite3_changes(writer.get()) == 1;
    } catch (const ResourceError& error) {
        if (error.code() != SQLITE_ERROR || has_tables(writer)) {
            throw;
        }
        return false;
    }
}

}  // namespace jtx::detail::sqlite
