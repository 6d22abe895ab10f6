#include "transaction/sql_text.hpp"

#include <algorithm>
#include <array>
#include <initializer_list>
#include <string>

#include <jtx/errors.hpp>

#include "support/text.hpp"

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
    return std::ranges::any_of(
        keywords, [&](std::string_view keyword) { return equal_ignoring_case(token, keyword); });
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
    bool names_concurrently = false;
    bool makes_temporary = false;
    bool sets_config_for_session = false;
    /// The body of a DO.
    std::string_view body;
};

/// Reads from `token` to the semicolon that ends its statement.
Statement read_statement(std::string_view token, Tokens& tokens) {
    Statement statement;
    std::size_t count = 0;
    int parentheses = 0;
    // A function body written BEGIN ATOMIC ... END holds semicolons of its own.
    int blocks = 0;
    // The depth of parentheses at which a call of set_config is open.
    int set_config_depth = -1;
    for (std::string_view previous; !token.empty(); previous = token, token = tokens.next()) {
        if (token == ";" && parentheses <= 0 && blocks == 0) {
            break;
        }
        if (count < statement.opening.size()) {
            statement.opening[count++] = token;
        }
        if (token == "(" || token == ")") {
            parentheses += token == "(" ? 1 : -1;
            if (parentheses == set_config_depth) {
                // Its last argument says whether the setting ends with the transaction.
                statement.sets_config_for_session |= !is(previous, {"true", "'t'", "'true'"});
                set_config_depth = -1;
            }
        } else if (is(statement.opening[0], {"do"}) && token.size() > statement.body.size() &&
                   (token.ends_with('$') || token.ends_with('\''))) {
            statement.body = token;
        } else if (is(token, {"concurrently"})) {
            statement.names_concurrently = true;
        } else if (is(token, {"pg_notify"})) {
            statement.names_pg_notify = true;
        } else if (is(token, {"set_config"})) {
            statement.names_set_config = true;
            set_config_depth = parentheses;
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

/// Whether the quoted body of a DO has `keyword` in it.
bool has_keyword(std::string_view body, std::string_view keyword) {
    Tokens tokens(body.substr(
        body.find(body.ends_with('$') ? '$' : '\'', body.starts_with('$') ? 1 : 0) + 1));
    for (auto token = tokens.next(); !token.empty(); token = tokens.next()) {
        if (is(token, {keyword})) {
            return true;
        }
    }
    return false;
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
    summary.sets_up_session |= (sets && !is(statement.opening[1], {"local"})) ||
                               is(first, {"listen", "declare"}) || statement.makes_temporary ||
                               (!defines && statement.sets_config_for_session);
    summary.changes_session |= summary.sets_up_session || is(first, {"do"});
    summary.wants_no_transaction =
        summary.statements == 1 &&
        (is(first, {"vacuum", "reindex", "cluster"}) ||
         (defines &&
          (statement.names_concurrently ||
           is(statement.opening[1], {"database", "tablespace", "system", "subscription"}))));
    summary.calls_procedure |= is(first, {"call"}) || has_keyword(statement.body, "call");
    summary.commits_in_steps |=
        has_keyword(statement.body, "commit") || has_keyword(statement.body, "rollback");
}

}  // namespace

std::vector<std::string_view> find_parameters(std::string_view sql) {
    std::vector<std::string_view> found;
    Tokens tokens(sql);
    for (auto token = tokens.next(); !token.empty(); token = tokens.next()) {
        const auto at = static_cast<std::size_t>(token.data() - sql.data());
        const char before = at > 0 ? sql[at - 1] : ' ';
        const char after = at + 1 < sql.size() ? sql[at + 1] : ' ';
        // A colon also stands in a cast, as in `a::text`, and in a slice, as in `a[1:n]`.
        const bool follows_operand = is_letter(before) || is_digit(before) || before == ':' ||
                                     before == ')' || before == ']';
        if ((token == ":" && is_letter(after) && !follows_operand) ||
            (token == "$" && is_digit(after))) {
            found.push_back(sql.substr(at, 1 + tokens.next().size()));
        }
    }
    return found;
}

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
