#include "transaction/sql_text.hpp"

#include <algorithm>
#include <array>
#include <initializer_list>
#include <string>

#include <jtx/errors.hpp>

namespace jtx::detail::postgres {
namespace {

bool is_digit(char c) {
    return c >= '0' && c <= '9';
}

bool is_letter(char c) {
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c == '_' ||
           static_cast<unsigned char>(c) >= 0x80;
}

/// Compares in any letter case with keywords in lower case.
bool is(std::string_view token, std::initializer_list<std::string_view> keywords) {
    return std::ranges::any_of(keywords, [&](std::string_view keyword) {
        return std::ranges::equal(token, keyword, {}, [](char c) {
            return c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
        });
    });
}

/// Splits SQL as the server does into words, quoted texts and single other characters.
/// What is not closed runs to the end, and is left for the server to refuse.
class Tokens {
public:
    explicit Tokens(std::string_view sql) : rest_(sql) {}

    /// Empty at the end.
    std::string_view next() {
        while (const auto blank = blank_length()) {
            take(blank);
        }
        return take(rest_.empty() ? 0 : token_length());
    }

private:
    std::string_view take(std::size_t length) {
        const auto taken = rest_.substr(0, length);
        rest_.remove_prefix(taken.size());
        return taken;
    }

    [[nodiscard]] char at(std::size_t index) const {
        return index < rest_.size() ? rest_[index] : '\0';
    }

    [[nodiscard]] std::size_t blank_length() const {
        if (rest_.starts_with("--")) {
            return rest_.find_first_of("\r\n");
        }
        if (!rest_.starts_with("/*")) {
            return at(0) == ' ' || (at(0) >= '\t' && at(0) <= '\r') ? 1 : 0;
        }
        std::size_t end = 2;
        for (std::size_t depth = 1; depth > 0 && end < rest_.size();) {
            const auto pair = rest_.substr(end, 2);
            if (pair == "/*" || pair == "*/") {
                depth = pair == "/*" ? depth + 1 : depth - 1;
                ++end;
            }
            ++end;
        }
        return end;
    }

    [[nodiscard]] std::size_t token_length() const {
        if (at(0) == '\'' || at(0) == '"') {
            return quote_end(0, false);
        }
        if ((at(0) == 'e' || at(0) == 'E') && at(1) == '\'') {
            return quote_end(1, true);
        }
        std::size_t end = 1;
        if (is_letter(at(0))) {
            while (is_letter(at(end)) || is_digit(at(end)) || at(end) == '$') {
                ++end;
            }
        } else if (at(0) == '$' && !is_digit(at(1))) {
            while (is_letter(at(end)) || is_digit(at(end))) {
                ++end;
            }
            if (at(end) == '$') {
                const auto tag = rest_.substr(0, end + 1);
                return std::min(rest_.find(tag, tag.size()), rest_.size()) + tag.size();
            }
        }
        return end;
    }

    [[nodiscard]] std::size_t quote_end(std::size_t start, bool backslashes) const {
        const char mark = at(start);
        for (auto index = start + 1; index < rest_.size(); ++index) {
            if ((backslashes && at(index) == '\\') ||
                (at(index) == mark && at(index + 1) == mark)) {
                ++index;
            } else if (at(index) == mark) {
                return index + 1;
            }
        }
        return rest_.size();
    }

    std::string_view rest_;
};

struct Statement {
    std::array<std::string_view, 3> opening{};
    bool names_client_stream = false;
    bool names_pg_notify = false;
    bool names_set_config = false;
    bool names_search_path = false;
    bool has_inner_write = false;
    bool makes_temporary = false;
};

/// Reads from `token` to the semicolon that ends its statement.
Statement read_statement(std::string_view token, Tokens& tokens) {
    Statement statement;
    std::size_t count = 0;
    int parentheses = 0;
    // A function body written BEGIN ATOMIC ... END holds semicolons of its own.
    int blocks = 0;
    for (std::string_view previous; !token.empty(); previous = token, token = tokens.next()) {
        if (token == ";" && parentheses <= 0 && blocks == 0) {
            break;
        }
        if (count < statement.opening.size()) {
            statement.opening[count++] = token;
        }
        if (token == "(" || token == ")") {
            parentheses += token == "(" ? 1 : -1;
        } else if (is(token, {"pg_notify"})) {
            statement.names_pg_notify = true;
        } else if (is(token, {"set_config"})) {
            statement.names_set_config = true;
        } else if (is(token, {"search_path", "'search_path'"})) {
            statement.names_search_path = true;
        } else if (is(token, {"insert", "update", "delete", "merge"})) {
            statement.has_inner_write |= previous == "(" || previous == ")";
        } else if (parentheses != 0) {
            continue;
        } else if (is(token, {"temp", "temporary", "pg_temp"})) {
            statement.makes_temporary |=
                is(token, {"pg_temp"}) ||
                is(previous, {"create", "local", "global", "replace", "into"});
        } else if (is(token, {"stdin", "stdout"})) {
            statement.names_client_stream |= is(previous, {"from", "to"});
        } else if (blocks > 0 && is(token, {"case", "end"}) && !is(previous, {"as", "."})) {
            blocks += is(token, {"case"}) ? 1 : -1;
        } else if (is(token, {"atomic"}) && is(previous, {"begin"}) &&
                   is(statement.opening[0], {"create"})) {
            blocks = 1;
        }
    }
    return statement;
}

bool controls_transaction(const Statement& statement) {
    const auto [first, second, third] = statement.opening;
    if (is(first, {"set", "reset"})) {
        return is(
            is(second, {"local", "session"}) ? third : second,
            {"transaction", "characteristics", "transaction_isolation", "transaction_read_only"});
    }
    return is(first,
              {"begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release"}) ||
           (is(first, {"prepare"}) && is(second, {"transaction"}));
}

void add(const Statement& statement, SqlSummary& summary) {
    const auto first = statement.opening[0];
    if (controls_transaction(statement)) {
        throw UsageError("SQL that controls the transaction is refused (" + quote(first) +
                         "); use requests and their mode");
    }
    if (is(first, {"prepare", "deallocate", "discard"})) {
        throw UsageError(quote(first) + " is refused, since jtx prepares statements itself");
    }
    if (is(first, {"copy"}) && statement.names_client_stream) {
        throw UsageError("COPY from STDIN or to STDOUT is not supported");
    }
    const bool defines = is(first, {"create", "alter", "drop"});
    const bool sets = is(first, {"set", "reset"}) && !is(statement.opening[1], {"constraints"});
    ++summary.statements;
    summary.writes |= defines || is(first, {"insert", "update", "delete", "merge", "truncate"});
    summary.names_a_write |= summary.writes || statement.has_inner_write;
    summary.notifies |= !defines && (statement.names_pg_notify || is(first, {"notify"}));
    summary.changes_schema |= defines || is(first, {"do"}) || statement.names_search_path;
    summary.may_change_role |= sets || statement.names_set_config || is(first, {"do", "call"});
    summary.changes_session |= (sets && !is(statement.opening[1], {"local"})) ||
                               is(first, {"listen", "declare", "do"}) || statement.makes_temporary;
}

}  // namespace

SqlSummary summarize(std::string_view sql) {
    if (sql.find('\0') != std::string_view::npos) {
        throw UsageError("the SQL holds a NUL byte");
    }
    SqlSummary summary;
    Tokens tokens(sql);
    for (auto token = tokens.next(); !token.empty(); token = tokens.next()) {
        if (token != ";") {
            add(read_statement(token, tokens), summary);
        }
    }
    return summary;
}

}  // namespace jtx::detail::postgres
