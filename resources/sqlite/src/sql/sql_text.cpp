#include "sql/sql_text.hpp"

#include <algorithm>

#include <sqlite3.h>

#include <jtx/errors.hpp>

namespace jtx::detail::sqlite {
namespace {

constexpr std::string_view byte_order_mark = "\xEF\xBB\xBF";

std::string_view after(std::string_view text, std::string_view end) noexcept {
    const auto found = text.find(end);
    return found == std::string_view::npos ? std::string_view() : text.substr(found + end.size());
}

std::string_view take_word(std::string_view& sql) noexcept {
    sql = skip_blanks(sql);
    const auto end = std::ranges::find_if_not(
        sql, [](char c) { return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c == '_'; });
    const std::string_view word(sql.begin(), end);
    sql.remove_prefix(word.size());
    return word;
}

std::string_view pragma_name(std::string_view sql) noexcept {
    const auto name_or_schema = take_word(sql);
    if (!sql.starts_with('.')) {
        return name_or_schema;
    }
    sql.remove_prefix(1);
    return take_word(sql);
}

}  // namespace

std::string_view skip_blanks(std::string_view sql) noexcept {
    while (!sql.empty()) {
        if (std::string_view(" \t\n\f\r;").find(sql.front()) != std::string_view::npos) {
            sql.remove_prefix(1);
        } else if (sql.starts_with(byte_order_mark)) {
            sql.remove_prefix(byte_order_mark.size());
        } else if (sql.starts_with("--")) {
            sql = after(sql, "\n");
        } else if (sql.starts_with("/*")) {
            sql = after(sql.substr(2), "*/");
        } else {
            break;
        }
    }
    return sql;
}

Verb verb_of(std::string_view sql) noexcept {
    const auto word = take_word(sql);
    if (is_one_of(word, {"insert", "replace", "update", "delete", "with"})) {
        return Verb::change_rows;
    }
    if (is_one_of(word, {"create", "drop", "alter", "reindex", "analyze"})) {
        return Verb::define;
    }
    if (same_word(word, "pragma")) {
        const auto name = pragma_name(sql);
        return same_word(name, "journal_mode")     ? Verb::journal_mode
               : same_word(name, "optimize")       ? Verb::optimize
               : same_word(name, "wal_checkpoint") ? Verb::checkpoint
                                                   : Verb::pragma;
    }
    if (same_word(word, "vacuum")) {
        return Verb::vacuum;
    }
    return same_word(word, "explain") ? Verb::explain : Verb::other;
}

bool is_pragma(Verb verb) noexcept {
    return verb == Verb::pragma || verb == Verb::journal_mode || verb == Verb::optimize ||
           verb == Verb::checkpoint;
}

std::string terminated(std::string_view sql) {
    if (sql.find('\0') != std::string_view::npos) {
        throw UsageError("the SQL holds a NUL character; pass such text as a parameter");
    }
    return std::string(sql);
}

bool only_sets_foreign_keys(std::string_view sql) noexcept {
    if (verb_of(sql) != Verb::pragma) {
        return false;
    }
    constexpr std::string_view name = "foreign_keys";
    sql = skip_blanks(skip_blanks(sql).substr(std::string_view("pragma").size()));
    const auto end = sql.find(';');
    return same_word(sql.substr(0, name.size()), name) &&
           (end == std::string_view::npos || skip_blanks(sql.substr(end)).empty());
}

bool same_word(std::string_view left, std::string_view right) noexcept {
    return left.size() == right.size() &&
           sqlite3_strnicmp(left.data(), right.data(), static_cast<int>(left.size())) == 0;
}

bool is_one_of(std::string_view word, std::initializer_list<std::string_view> words) noexcept {
    return std::ranges::any_of(words, [&](auto each) { return same_word(word, each); });
}

}  // namespace jtx::detail::sqlite
