#include "recovery/decisions.hpp"

#include <cerrno>
#include <string>
#include <system_error>

#include <fcntl.h>
#include <sqlite3.h>
#include <sys/stat.h>

namespace jtx::detail::sqlite {
namespace {

constexpr std::int64_t format = 1;

// What a file keeps through a rename or a restart, and a copy loses. Inode numbers are reused, so
// the time of birth counts too, where the file system has one.
struct Anchor {
    std::int64_t inode = 0;
    std::int64_t born = 0;

    [[nodiscard]] bool matches(const Anchor& other) const {
        return inode == other.inode && (born == other.born || born == 0 || other.born == 0);
    }
};

std::optional<Anchor> anchor_of(const std::filesystem::path& path) {
#ifdef STATX_BTIME
    struct statx extended{};
    if (::statx(AT_FDCWD, path.c_str(), 0, STATX_INO | STATX_BTIME, &extended) == 0 &&
        (extended.stx_mask & STATX_BTIME) != 0) {
        return Anchor{static_cast<std::int64_t>(extended.stx_ino),
                      extended.stx_btime.tv_sec * 1'000'000'000 + extended.stx_btime.tv_nsec};
    }
#endif
    struct stat status{};
    if (::stat(path.c_str(), &status) == 0) {
        return Anchor{static_cast<std::int64_t>(status.st_ino), 0};
    }
    if (const int error = errno; error != ENOENT) {
        throw ResourceError("cannot open the database " + quote(path.string()) + ": " +
                                std::generic_category().message(error),
                            SQLITE_CANTOPEN);
    }
    return std::nullopt;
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

// Whether both tables are there. Throws if their format is newer than this one.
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

// Nothing for a database that has no identity, and for a copy of one that has.
std::optional<Identity> read_identity(Connection& connection, const std::filesystem::path& path) {
    std::optional<Identity> identity;
    const auto anchor = anchor_of(path);
    if (anchor && has_tables(connection)) {
        const auto* sql = "SELECT identity, inode, born FROM main.jtx_identity";
        connection.for_each_row(sql, {}, [&](auto row) {
            const auto stored = Identity::parse(field<std::string_view>(row[0]));
            if (!stored || identity) {
                throw_damaged();
            }
            if (anchor->matches({field<std::int64_t>(row[1]), field<std::int64_t>(row[2])})) {
                identity = stored;
            }
        });
    }
    return identity;
}

// Records that came with a copy stay: they are true, and may be all that is left of the original.
Identity store_identity(Connection& writer, const std::filesystem::path& path) {
    const auto identity = Identity::random();
    const auto anchor = anchor_of(path).value_or(Anchor{});
    writer.run(
        "CREATE TABLE IF NOT EXISTS main.jtx_identity(identity TEXT PRIMARY KEY, "
        "format INTEGER NOT NULL, inode INTEGER NOT NULL, born INTEGER NOT NULL, "
        "fence INTEGER NOT NULL) WITHOUT ROWID");
    writer.run(
        "CREATE TABLE IF NOT EXISTS main.jtx_decisions(id TEXT PRIMARY KEY, "
        "record TEXT NOT NULL) WITHOUT ROWID");
    writer.run("DELETE FROM main.jtx_identity");
    writer.run("INSERT INTO main.jtx_identity VALUES (?, ?, ?, ?, 0)",
               {to_string(identity), format, anchor.inode, anchor.born});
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

// A connection outside the pool. Its end rolls back what is not committed.
class Visit {
public:
    Visit(Source& source, Deadline deadline,
          Connection::Purpose purpose = Connection::Purpose::recovery)
        : file_(*source.file),
          wait_(deadline, source.options.lock_timeout),
          connection_(source, purpose, wait_),
          call_(connection_.guard(), Caller::jtx, &wait_) {}

    Connection& reader() {
        connection_.run(Control::begin_reading);
        return connection_;
    }

    Connection& writer() {
        permit_ = file_.writers().enter(wait_);
        connection_.begin_writing(wait_);
        return connection_;
    }

private:
    DatabaseFile& file_;
    Wait wait_;
    Gate::Permit permit_;
    Connection connection_;
    Guard::Call call_;
};

}  // namespace

Identity Decisions::identify(Deadline deadline) {
    if (const auto known = identity_.load(std::memory_order_relaxed); known != 0) {
        return {known};
    }
    // Set up as for transactions: this may create the file, and some settings must come first.
    Visit visit(source_, deadline, Connection::Purpose::transactions);
    const auto& path = source_.file->path();
    auto& connection = visit.reader();
    if (sqlite3_db_readonly(connection.get(), "main") == 1) {
        throw ReadOnly("the database " + quote(path.string()) + " cannot be written");
    }
    auto identity = read_identity(connection, path);
    connection.run(Control::rollback);
    if (!identity) {
        identity = read_identity(visit.writer(), path);
        if (!identity) {
            identity = store_identity(connection, path);
        }
        connection.run(Control::commit);
    }
    // One that was found may be another process's, and not yet synced.
    connection.sync();
    identity_.store(identity->value, std::memory_order_relaxed);
    return *identity;
}

std::optional<Identity> Decisions::stored_identity(Deadline deadline) {
    if (!anchor_of(source_.file->path())) {
        return std::nullopt;
    }
    Visit visit(source_, deadline);
    return read_identity(visit.reader(), source_.file->path());
}

std::vector<Decision> Decisions::list(Deadline deadline) {
    std::vector<Decision> decisions;
    if (!anchor_of(source_.file->path())) {
        return decisions;
    }
    Visit visit(source_, deadline);
    auto& reader = visit.reader();
    if (has_tables(reader)) {
        reader.for_each_row("SELECT record FROM main.jtx_decisions", {}, [&](auto row) {
            decisions.push_back(Decision::parse(column_as_text(row[0], 0)));
        });
    }
    if (!decisions.empty()) {
        reader.sync();
    }
    return decisions;
}

std::optional<Decision> Decisions::ask(TransactionId transaction, Identity decider,
                                       Deadline deadline) {
    Visit visit(source_, deadline);
    auto& connection = visit.reader();
    const auto look = [&] {
        if (read_identity(connection, source_.file->path()) != decider) {
            throw ResourceError("the database is not the decider " + to_string(decider) +
                                    ": it is a copy, or was replaced",
                                SQLITE_ERROR);
        }
        return find_record(connection, transaction);
    };
    // A record that is there is final, so only its absence needs the write lock.
    auto decision = look();
    if (!decision) {
        connection.run(Control::rollback);
        visit.writer();
        decision = look();
    }
    if (!decision) {
        // A writer that died in its commit may have left it in the WAL, unseen until the next
        // reopening. This write takes its place there.
        connection.run("UPDATE main.jtx_identity SET fence = fence + 1");
        connection.run(Control::commit);
    }
    connection.sync();
    return decision;
}

void Decisions::forget(std::span<const TransactionId> transactions, Deadline deadline) {
    if (transactions.empty() || !anchor_of(source_.file->path())) {
        return;
    }
    Visit visit(source_, deadline);
    auto& writer = visit.writer();
    if (has_tables(writer)) {
        delete_records(writer, transactions);
        writer.run(Control::commit);
    }
}

void Decisions::claim(Connection& writer, const Decision& decision,
                      std::span<const TransactionId> obsolete) {
    // The branches name the identity that is in memory, so the record counts only beside it.
    const Identity identity{identity_.load(std::memory_order_relaxed)};
    bool stored = false;
    try {
        writer.run(
            "INSERT INTO main.jtx_decisions SELECT ?, ? FROM main.jtx_identity "
            "WHERE identity = ? AND format = ?",
            {to_string(decision.transaction), to_string(decision), to_string(identity), format});
        stored = sqlite3_changes(writer.get()) == 1;
    } catch (const ResourceError& error) {
        if (error.code() != SQLITE_ERROR || has_tables(writer)) {
            throw;
        }
    }
    if (!stored) {
        identity_.store(0, std::memory_order_relaxed);
        throw Conflict("jtx's tables were dropped or replaced while the database was in use");
    }
    delete_records(writer, obsolete);
}

std::optional<Decision> Decisions::read(Connection& writer, TransactionId transaction) const {
    auto decision = has_tables(writer) ? find_record(writer, transaction) : std::nullopt;
    if (decision) {
        writer.sync();
    }
    return decision;
}

}  // namespace jtx::detail::sqlite
