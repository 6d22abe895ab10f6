#include "pragmas.hpp"

#include <string>
#include <string_view>

#include "recovery/tables.hpp"
#include "setup/layout.hpp"

namespace jtx::detail::sqlite {
namespace {

void warn_of_no_effect(const Command& pragma, std::string_view why, Context& context) {
    context.report(Error("PRAGMA " + pragma.name + " has no effect " + std::string(why)));
}

/// SQLite fixes the encoding when the first table is made.
void check_encoding(const Command& pragma, Connection& connection, Context& context) {
    if (pragma.value.value().ends_with('8') != connection.pragma("encoding").ends_with('8') &&
        has_tables(connection) && is_new(connection)) {
        warn_of_no_effect(pragma, "once jtx has made its own tables; put it in on_connect",
                          context);
    }
}

/// Throws Conflict if other connections keep the file open.
void change_layout_alone(const Command& pragma, Connection& connection, Shared& shared,
                         Context& context, Wait& wait) {
    const auto permit = shared.source.file->writers().enter(wait);
    // Programs that start at the same time open the file for a moment, to read its version.
    for (Wait briefly(context, shared.source.lock_timeout.load() / 5);;) {
        try {
            shared.close_idle_connections();
            change_layout(connection, pragma, wait);
            return;
        } catch (const Conflict&) {
            briefly.pause("the other connections to the database to close");
        }
    }
}

void give_layout(const Command& pragma, Connection& connection, Shared& shared, Context& context,
                 Wait& wait) {
    if (!is_new(connection)) {
        if (pragma.name == "page_size" && connection.checker().wal()) {
            warn_of_no_effect(pragma, "on a database that has tables and is in WAL mode", context);
        }
        return;
    }
    if (connection.in_transaction()) {
        warn_of_no_effect(
            pragma,
            "in a transaction; put it in on_connect, or at the start of the first migration",
            context);
        return;
    }
    try {
        change_layout_alone(pragma, connection, shared, context, wait);
    } catch (const Conflict&) {
        warn_of_no_effect(pragma, "while another connection uses the database", context);
    }
}

}  // namespace

void make_way_for(const Command& pragma, Connection& connection, Shared& shared, Context& context) {
    if (connection.file().is_in_memory() || !context.may_write()) {
        return;
    }
    // An idle connection to a WAL would keep an exclusive lock from ever being granted.
    if (pragma.sets("locking_mode")) {
        shared.close_idle_connections();
    }
    if (!sets_layout(pragma) && !pragma.sets("encoding")) {
        return;
    }
    Wait wait(context, shared.source.lock_timeout);
    const SqlChecker::Call call(connection.checker(), Caller::jtx, &wait);
    if (pragma.sets("encoding")) {
        check_encoding(pragma, connection, context);
    } else if (!has_layout(connection, pragma)) {
        give_layout(pragma, connection, shared, context, wait);
    }
}

}  // namespace jtx::detail::sqlite
