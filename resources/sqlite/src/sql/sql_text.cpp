#include "sql_text.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <utility>

#include <jtx/errors.hpp>

namespace jtx::detail::sqlite {
namespace {

std::string_view after(std::string_view text, std::string_view end) noexcept {
    const auto found = text.find(end);
    return found == std::string_view::npos ? std::string_view() : text.substr(found + end.size());
}

std::string_view skip_comments_and(std::string_view blanks, std::string_view sql) noexcept {
    while (!sql.empty()) {
        if (blanks.find(sql.front()) != std::string_view::npos) {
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

std::string_view skip_spaces(std::string_view sql) noexcept {
    return skip_comments_and(" \t\n\f\r", sql);
}

bool is_in_word(char c) noexcept {
    return is_letter_or_digit(c) || c == '_' || c == '$' || static_cast<unsigned char>(c) > 127;
}

// Takes a keyword or a name, without its quotes. It never goes past the end of the statement.
std::string_view take_word(std::string_view& sql) noexcept {
    sql = skip_spaces(sql);
    if (!sql.empty() && std::string_view("\"'`[").find(sql.front()) != std::string_view::npos) {
        const char closing = sql.front() == '[' ? ']' : sql.front();
        const auto word = sql.substr(1, sql.find(closing, 1) - 1);
        sql.remove_prefix(std::min(word.size() + 2, sql.size()));
        return word;
    }
    const auto end = std::ranges::find_if_not(sql, is_in_word);
    const std::string_view word(sql.begin(), end);
    sql.remove_prefix(word.size());
    return word;
}

bool take_keyword(std::string_view& sql, std::string_view keyword) noexcept {
    auto rest = sql;
    const bool found = equal_ignoring_case(take_word(rest), keyword);
    sql = found ? rest : sql;
    return found;
}

bool is_first_or_second(std::string_view keyword, std::string_view sql) noexcept {
    return equal_ignoring_case(take_word(sql), keyword) || take_keyword(sql, keyword);
}

std::string_view name_after_schema(std::string_view sql) noexcept {
    const auto name_or_schema = take_word(sql);
    if (sql = skip_spaces(sql); !sql.starts_with('.')) {
        return name_or_schema;
    }
    sql.remove_prefix(1);
    return take_word(sql);
}

Verb verb_of_first_word(std::string_view word) noexcept {
    using enum Verb;
    static constexpr auto verbs = std::to_array<std::pair<std::string_view, Verb>>({
        {"insert", change_rows}, {"replace", change_rows}, {"update", change_rows},
        {"delete", change_rows}, {"with", change_rows},    {"create", define},
        {"drop", define},        {"alter", define},        {"reindex", define},
        {"analyze", define},     {"pragma", pragma},       {"vacuum", vacuum},
        {"detach", detach},      {"begin", begin},         {"commit", commit},
        {"end", commit},         {"rollback", rollback},   {"savepoint", savepoint},
        {"release", release},    {"explain", explain},
    });
    for (const auto& [keyword, verb] : verbs) {
        if (equal_ignoring_case(word, keyword)) {
            return verb;
        }
    }
    return other;
}

}  // namespace

int Command::number() const noexcept {
    int found = 0;
    if (value) {
        std::from_chars(value->data(), value->data() + value->size(), found);
    }
    return found;
}

bool Command::switches_on() const noexcept {
    return number() > 0 || (value && is_one_of(*value, {"on", "true", "yes"}));
}

std::string_view skip_blanks(std::string_view sql) noexcept {
    return skip_comments_and(" \t\n\v\f\r;", sql);
}

Verb verb_of(std::string_view sql) noexcept {
    sql = skip_blanks(sql);
    const auto verb = verb_of_first_word(take_word(sql));
    if (verb == Verb::pragma) {
        const auto name = name_after_schema(sql);
        return equal_ignoring_case(name, "journal_mode")     ? Verb::journal_mode
               : equal_ignoring_case(name, "optimize")       ? Verb::optimize
               : equal_ignoring_case(name, "wal_checkpoint") ? Verb::checkpoint
                                                             : verb;
    }
    return verb == Verb::vacuum && is_first_or_second("into", sql) ? Verb::vacuum_into : verb;
}

bool controls_transaction(Verb verb) noexcept {
    return verb >= Verb::begin && verb <= Verb::release;
}

bool needs_no_transaction(Verb verb) noexcept {
    return verb == Verb::vacuum || verb == Verb::vacuum_into || verb == Verb::checkpoint;
}

std::string_view table_of(std::string_view sql) noexcept {
    if (take_keyword(sql, "create") && take_keyword(sql, "table")) {
        if (take_keyword(sql, "if") && take_keyword(sql, "not")) {
            take_keyword(sql, "exists");
        }
        return name_after_schema(sql);
    }
    return take_keyword(sql, "insert") && take_keyword(sql, "into") ? name_after_schema(sql)
                                                                    : std::string_view();
}

bool is_pragma(Verb verb) noexcept {
    return verb == Verb::pragma || verb == Verb::journal_mode || verb == Verb::optimize ||
           verb == Verb::checkpoint;
}

std::vector<std::string_view> find_parameters(std::string_view sql) {
    std::vector<std::string_view> found;
    while (!(sql = skip_spaces(sql)).empty()) {
        const auto token = sql;
        const bool marked = std::string_view("?:@$").find(sql.front()) != std::string_view::npos;
        sql.remove_prefix(marked ? 1 : 0);
        if (!marked || (!sql.empty() && is_in_word(sql.front()))) {
            take_word(sql);
        }
        if (marked) {
            found.push_back(token.substr(0, token.size() - sql.size()));
        } else if (sql.size() == token.size()) {
            sql.remove_prefix(1);
        }
    }
    return found;
}

std::string terminated(std::string_view sql) {
    if (sql.find('\0') != std::string_view::npos) {
        throw UsageError("the SQL holds a NUL character; pass such text as a parameter");
    }
    return std::string(sql);
}

bool is_one_of(std::string_view word, std::initializer_list<std::string_view> words) noexcept {
    return std::ranges::any_of(words, [&](auto each) { return equal_ignoring_case(word, each); });
}

}  // namespace jtx::detail::sqlite
