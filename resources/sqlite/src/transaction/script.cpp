#include "script.hpp"

#include <algorithm>
#include <optional>
#include <vector>

#include <sqlite3.h>

#include "commit/foreign_keys.hpp"
#include "recovery/tables.hpp"
#include "setup/layout.hpp"
#include "support/clock.hpp"

// From its first write on, a script runs as one part: a savepoint in the request's transaction, or
// else a transaction of its own. The script's own transactions become savepoints in that part. Only
// a statement that SQLite refuses in a transaction ends a part early.

namespace jtx::detail::sqlite {
namespace {

// SQLite has no result code for this.
bool was_refused_for_transaction(Verb verb, const ResourceError& error) {
    const auto says = [&](std::string_view words) {
        return error.message().find(words) != std::string_view::npos;
    };
    return (needs_no_transaction(verb) || is_pragma(verb) || verb == Verb::detach) &&
           (says("a transaction") || says("is locked"));
}

class Script {
public:
    Script(Session& session, std::string_view text, PutOff* migration)
        : session_(session),
          held_(session.connection()),
          migration_(migration),
          alone_(!session.context().in_transaction()),
          text_(terminated(text)),
          rest_(text_) {}

    void run() {
        const bool enforced = enforces_foreign_keys(held_.get());
        try {
            while (!(rest_ = skip_blanks(rest_)).empty()) {
                current_ = rest_;
                run_first();
            }
            if (!levels_.empty()) {
                current_ = levels_.front().begun_at;
                throw UsageError("the transaction that begins here is never committed");
            }
            current_ = {};
            end_part();
        } catch (...) {
            const auto failure = with_place();
            undo_part();
            held_.enforce_foreign_keys(enforced);
            std::rethrow_exception(failure);
        }
        if (foreign_keys_) {
            held_.checker().note_setting(*foreign_keys_);
        }
    }

private:
    /// A transaction or savepoint that the script has opened. A transaction has no name.
    struct Level {
        std::optional<std::string> name;
        std::string_view begun_at;
    };

    // In a request's transaction a script gets no more than single statements do.
    [[nodiscard]] bool runs_as_in_shell() const noexcept { return alone_ || migration_ != nullptr; }

    void run_first() {
        // The checker looks at the clock only in a statement that is long.
        if (has_passed(session_.context().deadline())) {
            throw Timeout("the timeout passed while a script was running");
        }
        const auto verb = verb_of(rest_);
        if (runs_as_in_shell() && controls_transaction(verb)) {
            control(verb, held_.parse_first(rest_));
            return;
        }
        if (skips_table_of_jtx() || (is_pragma(verb) && takes_over(held_.parse_first(rest_)))) {
            return;
        }
        try {
            run_current();
        } catch (const ResourceError& error) {
            if (!held_.in_transaction() || !was_refused_for_transaction(verb, error)) {
                throw;
            }
            if (migration_ != nullptr && verb != Verb::vacuum_into) {
                migration_->vacuum = migration_->vacuum || verb == Verb::vacuum;
            } else if (alone_ && levels_.empty()) {
                end_part();
                run_current();
            } else if (runs_as_in_shell()) {
                // The shell, without a WAL or a temporary file, takes some pragmas here that then
                // change no data.
                if (!is_pragma(verb)) {
                    throw;
                }
            } else {
                throw ResourceError(
                    std::string(error.message()) +
                        "; run the script with jtx::migrate, or outside a transaction",
                    error.code());
            }
        }
    }

    void run_current() {
        auto rest = current_;
        const auto statement = held_.prepare_first(rest);
        rest_ = rest;
        statement->bind({}, Statement::Bytes::borrowed);
        if (statement->writes() && !needs_no_transaction(statement->verb())) {
            begin_part();
            part_has_written_ = true;
        }
        session_.run(*statement);
    }

    // The dump of a database holds jtx's tables. Where there are such already, they are left alone.
    bool skips_table_of_jtx() {
        const auto table = table_of(rest_);
        if (!is_table_of_jtx(table)) {
            return false;
        }
        if (!has_own_tables_ && verb_of(rest_) == Verb::define) {
            const SqlChecker::Call call(held_.checker(), Caller::jtx);
            has_own_tables_ = has_tables(held_);
        }
        if (has_own_tables_ == true) {
            rest_.remove_prefix(std::min(rest_.find(';'), rest_.size()));
        }
        return has_own_tables_ == true;
    }

    // Returns false for a pragma that is to run as it stands.
    bool takes_over(const Command& pragma) {
        if (migration_ != nullptr && sets_layout(pragma)) {
            migration_->layout.append(current_.substr(0, current_.size() - rest_.size())) += "\n;";
        }
        session_.prepare_for(pragma);
        if (!runs_as_in_shell()) {
            return false;
        }
        if (held_.checker().changes_journal_mode(pragma)) {
            session_.context().report(Error(place() + "PRAGMA journal_mode is skipped, since "
                                                      "Options::journal_mode sets that"));
            return true;
        }
        // SQLite ignores this pragma in a transaction, and so must we in the script's own. But the
        // shell starts with the keys off, so a script may never have needed its first OFF to work.
        if (pragma.sets("foreign_keys") && migration_ == nullptr &&
            (levels_.empty() || (!foreign_keys_ && !pragma.switches_on()))) {
            held_.enforce_foreign_keys(pragma.switches_on());
            foreign_keys_ = pragma;
        }
        return pragma.sets("foreign_keys");
    }

    void control(Verb verb, const Command& command) {
        if (verb == Verb::begin && !levels_.empty()) {
            throw UsageError("cannot start a transaction within a transaction");
        }
        if (verb == Verb::begin || verb == Verb::savepoint) {
            open({verb == Verb::savepoint ? command.value : std::nullopt, current_});
            return;
        }
        const bool by_name = command.value.has_value();
        auto depth = by_name ? levels_.size() : std::min<std::size_t>(levels_.size(), 1);
        while (by_name && depth > 0 && !is_named(levels_[depth - 1], command)) {
            --depth;
        }
        if (depth == 0) {
            throw UsageError(by_name ? "no such savepoint: " + quote(command.value.value_or(""))
                                     : "the script has begun no transaction");
        }
        const auto level = levels_[depth - 1];
        close_down_to(depth - 1, verb == Verb::commit || verb == Verb::release);
        if (verb == Verb::rollback && by_name) {
            open(level);
        } else if (levels_.empty()) {
            const SqlChecker::Call call(held_.checker(), Caller::jtx);
            check_deferred_keys(held_);
            held_.pragma("defer_foreign_keys = OFF");
        }
    }

    static bool is_named(const Level& level, const Command& command) {
        return level.name && command.value && equal_ignoring_case(*level.name, *command.value);
    }

    void open(const Level& level) {
        begin_part();
        session_.set_savepoint();
        levels_.push_back(level);
    }

    void close_down_to(std::size_t depth, bool keep) {
        for (; levels_.size() > depth; levels_.pop_back()) {
            keep ? session_.release_savepoint() : session_.roll_back_to_savepoint();
        }
    }

    void begin_part() {
        if (!in_part_) {
            alone_ ? session_.begin_own() : session_.set_savepoint();
            in_part_ = true;
        }
    }

    void end_part() {
        if (in_part_) {
            alone_ ? session_.commit(Session::Decides::no) : session_.release_savepoint();
            in_part_ = false;
            committed_before_ = part_has_written_ ? current_ : committed_before_;
            part_has_written_ = false;
        }
    }

    void undo_part() {
        if (in_part_ && alone_) {
            session_.roll_back_own();
        } else if (in_part_ && held_.in_transaction()) {
            close_down_to(0, false);
            session_.roll_back_to_savepoint();
        }
    }

    [[nodiscard]] std::string line_of(std::string_view from) const {
        const auto before = std::string_view(text_).substr(0, text_.size() - from.size());
        return "line " + std::to_string(std::ranges::count(before, '\n') + 1);
    }

    [[nodiscard]] std::string place() const {
        return current_.empty() ? "at the end of the script: "
                                : line_of(current_) + " of the script: ";
    }

    // The error that is being handled, with where it happened and what is committed.
    [[nodiscard]] std::exception_ptr with_place() const {
        auto cause = std::current_exception();
        const auto text = [&](const Error& error) {
            return place() + std::string(error.message()) +
                   (committed_before_.empty() ? ""
                                              : "; the statements before the one at " +
                                                    line_of(committed_before_) + " are committed");
        };
        try {
            throw;
        } catch (const OutcomeUnknown& error) {
            return std::make_exception_ptr(OutcomeUnknown(text(error), {}, cause));
        } catch (const Error& error) {
            if (!committed_before_.empty()) {
                return std::make_exception_ptr(PartialCommit(text(error), {}, cause));
            }
            if (const auto* refused = dynamic_cast<const ResourceError*>(&error)) {
                return std::make_exception_ptr(
                    ResourceError(text(error), refused->code(), error.cause()));
            }
            if (dynamic_cast<const ReadOnly*>(&error) != nullptr) {
                return std::make_exception_ptr(ReadOnly(text(error)));
            }
            return dynamic_cast<const UsageError*>(&error) != nullptr
                       ? std::make_exception_ptr(UsageError(text(error)))
                       : cause;
        } catch (...) {
            return cause;
        }
    }

    Session& session_;
    Connection& held_;
    PutOff* migration_;
    const bool alone_;
    const std::string text_;
    // Each of these runs from some statement to the end of the text.
    std::string_view rest_;
    std::string_view current_;
    std::string_view committed_before_;

    bool in_part_ = false;
    bool part_has_written_ = false;
    std::vector<Level> levels_;
    /// The last pragma that has switched foreign keys.
    std::optional<Command> foreign_keys_;
    std::optional<bool> has_own_tables_;
};

}  // namespace

void run_script(Session& session, std::string_view script, PutOff* migration) {
    session.as(Caller::operation,
               [&](Connection& /*held*/) { Script(session, script, migration).run(); });
}

void apply_leading_layout(Session& session, std::string_view script) {
    const auto text = terminated(script);
    session.as(Caller::operation, [&](Connection& held) {
        for (std::string_view rest = text; is_pragma(verb_of(rest));) {
            session.prepare_for(held.parse_first(rest));
        }
    });
}

}  // namespace jtx::detail::sqlite
