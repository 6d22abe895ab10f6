#include "sql/time_text.hpp"

#include <string>

#include <jtx/errors.hpp>

namespace jtx::detail {
namespace {

using namespace std::chrono_literals;

class TimeReader {
public:
    explicit TimeReader(std::string_view text) noexcept : rest_(text) {}

    /// Takes the next character if it is one of `marks`.
    bool skip(std::string_view marks) noexcept {
        const bool found = !rest_.empty() && marks.find(rest_.front()) != std::string_view::npos;
        rest_.remove_prefix(found ? 1 : 0);
        return found;
    }
    void expect(std::string_view marks) noexcept { failed_ |= !skip(marks); }

    int number(int digits, int highest) noexcept {
        int value = 0;
        for (; digits > 0 && at_digit(); --digits) {
            value = 10 * value + take_digit();
        }
        failed_ |= digits > 0 || value > highest;
        return value;
    }

    /// Hours, and then the minutes and seconds that are there.
    std::chrono::seconds clock() noexcept {
        std::chrono::seconds time = 1h * number(2, 23);
        time += skip(":") || at_digit() ? 1min * number(2, 59) : 0min;
        return time + (skip(":") ? 1s * number(2, 59) : 0s);
    }

    std::chrono::nanoseconds fraction() noexcept {
        std::chrono::nanoseconds sum{};
        for (std::chrono::nanoseconds worth = 100ms; at_digit(); worth /= 10) {
            sum += worth * take_digit();
        }
        return sum;
    }

    [[nodiscard]] bool has_read_all() const noexcept { return !failed_ && rest_.empty(); }

private:
    [[nodiscard]] bool at_digit() const noexcept {
        return !rest_.empty() && rest_.front() >= '0' && rest_.front() <= '9';
    }
    int take_digit() noexcept {
        const int digit = rest_.front() - '0';
        rest_.remove_prefix(1);
        return digit;
    }

    std::string_view rest_;
    bool failed_ = false;
};

template <class Number>
std::string padded(Number number, std::size_t width) {
    const auto digits = std::to_string(number);
    return std::string(width - digits.size(), '0') + digits;
}

}  // namespace

std::optional<SqlTime> parse_time(std::string_view text) noexcept {
    TimeReader reader(text);
    const std::chrono::year year(reader.number(4, 9999));
    reader.expect("-");
    const int month = reader.number(2, 12);
    reader.expect("-");
    const auto date = year / month / reader.number(2, 31);
    if (!date.ok()) {
        return std::nullopt;
    }
    SqlTime time{std::chrono::sys_days(date), {}};
    if (reader.skip(" T")) {
        time.whole += reader.clock();
        time.fraction = reader.skip(".") ? reader.fraction() : 0ns;
        if (reader.skip("+")) {
            time.whole -= reader.clock();
        } else if (reader.skip("-")) {
            time.whole += reader.clock();
        } else {
            reader.skip("Z");
        }
    }
    return reader.has_read_all() ? std::optional(time) : std::nullopt;
}

void throw_time_out_of_range() {
    throw UsageError("a parameter is a time outside the years 1 to 9999");
}

// This is the form of SQLite's CURRENT_TIMESTAMP. Without final zeros, equal times have equal
// texts, and the texts sort as the times do.
std::string time_as_text(SqlTime time, bool date_only, std::string_view zone) {
    using std::chrono::sys_days;
    if (time.fraction < 0ns) {
        time = {time.whole - 1s, time.fraction + 1s};
    }
    if (time.whole < sys_days(1y / 1 / 1) || time.whole >= sys_days(10000y / 1 / 1)) {
        throw_time_out_of_range();
    }
    const auto day = std::chrono::floor<std::chrono::days>(time.whole);
    const std::chrono::year_month_day date(day);
    auto text = padded(static_cast<int>(date.year()), 4) + '-' +
                padded(static_cast<unsigned>(date.month()), 2) + '-' +
                padded(static_cast<unsigned>(date.day()), 2);
    if (date_only) {
        return text;
    }
    const auto seconds = (time.whole - day).count();
    text += ' ' + padded(seconds / 3600, 2) + ':' + padded(seconds / 60 % 60, 2) + ':' +
            padded(seconds % 60, 2);
    if (time.fraction != 0ns) {
        text += '.' + padded(time.fraction.count(), 9);
        text.erase(text.find_last_not_of('0') + 1);
    }
    return text.append(zone);
}

}  // namespace jtx::detail
