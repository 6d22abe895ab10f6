#include "log_format.hpp"

#include <algorithm>
#include <array>
#include <charconv>

#include <jtx/errors.hpp>

#include "disk/paths.hpp"
#include "support/text.hpp"

namespace jtx::detail::files {
namespace {

using Type = Record::Type;

constexpr std::uint64_t format_version = 2;
constexpr auto npos = std::string_view::npos;

// In the order of their enums.
constexpr std::array<std::string_view, 17> record_names{
    "jtx-files", "commit", "prepare", "decided",  "taken",   "applied", "aborted", "keep", "forget",
    "synced",    "hold",   "wait",    "released", "doubted", "former",  "copied",  "stamp"};
constexpr std::array<std::string_view, 3> change_names{"take", "drop", "put"};
constexpr std::array<std::string_view, 5> kind_names{"none", "file", "folder", "link", "special"};

constexpr auto crc_table = [] {
    std::array<std::uint32_t, 256> table{};
    for (std::uint32_t byte = 0; byte < table.size(); ++byte) {
        table[byte] = byte;
        for (int bit = 0; bit < 8; ++bit) {
            table[byte] = (table[byte] >> 1U) ^ ((table[byte] & 1U) * 0xEDB88320U);
        }
    }
    return table;
}();

std::string escape(std::string_view bytes) {
    std::string text;
    for (const char c : bytes) {
        if (c > ' ' && c < '\x7F' && c != '%') {
            text += c;
        } else {
            append_hex(text += '%', static_cast<unsigned char>(c), 2);
        }
    }
    return text;
}

template <class Number>
std::optional<Number> to_number(std::string_view text, int base = 10) {
    Number value = 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value, base);
    return error == std::errc{} && end == text.data() + text.size() ? std::optional(value)
                                                                    : std::nullopt;
}

/// The words of a line whose checksum is right. One that makes no sense is therefore not torn.
class Words {
public:
    explicit Words(std::string_view line) : words_(split(line, ' ')) {}

    [[nodiscard]] bool done() const { return next_ == words_.size(); }
    bool skip(std::string_view expected) {
        const bool found = !done() && words_[next_] == expected;
        next_ += found ? 1 : 0;
        return found;
    }
    [[nodiscard]] bool at_number() const {
        return !done() && to_number<std::uint64_t>(words_[next_]).has_value();
    }
    std::string_view word() {
        expect(!done() && !words_[next_].empty());
        return words_[next_++];
    }
    template <class Number = std::uint64_t>
    Number number() {
        return present(to_number<Number>(word()));
    }
    template <class Enum, std::size_t Count>
    Enum one_of(const std::array<std::string_view, Count>& names) {
        const auto found = std::ranges::find(names, word());
        expect(found != names.end());
        return static_cast<Enum>(found - names.begin());
    }
    std::string batch() {
        const auto name = word();
        expect(name.find_first_not_of("0123456789abcdef-") == npos);
        return std::string(name);
    }
    std::string unescaped() {
        std::string bytes;
        for (auto text = word(); !text.empty(); text.remove_prefix(text[0] == '%' ? 3 : 1)) {
            expect(text[0] != '%' || text.size() >= 3);
            bytes +=
                text[0] == '%'
                    ? static_cast<char>(present(to_number<std::uint8_t>(text.substr(1, 2), 16)))
                    : text[0];
        }
        return bytes;
    }
    /// A path that recovery may change: it neither climbs nor names jtx's state.
    std::string target() {
        std::string bytes = unescaped();
        expect(bytes.find('\0') == npos && !is_within(bytes, state_name));
        for (const auto name :
             split(std::string_view(bytes).substr(bytes[0] == '/' ? 1 : 0), '/')) {
            expect(!name.empty() && name != "." && name != "..");
        }
        return bytes;
    }

    static void expect(bool condition) {
        if (!condition) {
            throw ResourceError("it holds a record that makes no sense");
        }
    }
    template <class Value>
    static Value present(const std::optional<Value>& value) {
        expect(value.has_value());
        return *value;
    }

private:
    std::vector<std::string_view> words_;
    std::size_t next_ = 0;
};

Change parse_change(Words& words) {
    Change change{.type = words.one_of<Change::Type>(change_names),
                  .slot = words.number(),
                  .path = words.target(),
                  .earlier = {.kind = words.one_of<Kind>(kind_names)}};
    if (change.earlier.kind == Kind::file || words.at_number()) {
        change.earlier = {
            change.earlier.kind, true,           words.number(), words.number<std::uint32_t>(),
            words.number(),      words.number(), words.number()};
    }
    if (change.type == Change::Type::put && words.skip("bytes")) {
        change.carried = {words.number<std::uint32_t>(), words.number<std::uint32_t>(),
                          words.number<std::uint32_t>(), words.unescaped()};
        // The sign in front makes a word of an empty file too.
        Words::expect(change.carried->bytes.starts_with('='));
        change.carried->bytes.erase(0, 1);
    }
    return change;
}

void parse_batch(Words& words, Record& record) {
    record.batch = words.batch();
    if (record.type == Type::prepare) {
        record.label = PreparedBranch::parse(words.word());
    } else if (record.type == Type::commit && words.skip("decision")) {
        record.decision = Decision::parse(words.word());
    }
    while (!words.done()) {
        if (words.skip("read")) {
            record.reads.push_back(words.unescaped());
        } else if (record.type == Type::hold) {
            Words::expect(words.skip("write"));
            record.changes.push_back({.path = words.target()});
        } else {
            Words::expect(record.type != Type::wait);
            record.changes.push_back(parse_change(words));
        }
    }
}

Record parse(std::string_view line) {
    Words words(line);
    Record record{.type = words.one_of<Type>(record_names)};
    switch (record.type) {
        case Type::header: {
            const std::uint64_t version = words.number();
            Words::expect(version == 1 || version == format_version);
            record.number = words.number();
            if (version != 1) {
                record.place = words.number();
                record.edition = words.number();
            }
            break;
        }
        case Type::synced:
        case Type::former:
        case Type::stamp:
            record.number = words.number();
            break;
        case Type::keep:
            record.decision = Decision::parse(words.word());
            break;
        case Type::forget:
            while (!words.done()) {
                record.forgotten.push_back(Words::present(TransactionId::parse(words.word())));
            }
            break;
        case Type::commit:
        case Type::prepare:
        case Type::hold:
        case Type::wait:
            parse_batch(words, record);
            break;
        default:
            record.batch = words.batch();
    }
    Words::expect(words.done());
    return record;
}

constexpr std::size_t trailer_size = std::string_view(" 01234567\n").size();

/// The line that `text` starts with, without its checksum, if it is whole.
std::optional<std::string_view> first_line(std::string_view text) {
    const auto end = text.find('\n');
    if (end == npos || end < trailer_size) {
        return std::nullopt;
    }
    const auto line = text.substr(0, end + 1 - trailer_size);
    return text.substr(line.size(), trailer_size - 1) == " " + to_hex(checksum(line), 8)
               ? std::optional(line)
               : std::nullopt;
}

/// Compares each byte with the next, which is much faster than a search.
bool is_all_zeros(std::string_view bytes) {
    return bytes.empty() || (bytes[0] == '\0' && bytes.starts_with(bytes.substr(1)));
}

bool says_synced_beyond(std::string_view tail, std::uint64_t offset) {
    constexpr std::string_view mark = "synced ";
    constexpr std::size_t longest_mark = 40;
    for (auto at = tail.find(mark); at != npos; at = tail.find(mark, at + 1)) {
        if (const auto line = first_line(tail.substr(at, longest_mark));
            line && line->starts_with(mark) &&
            to_number<std::uint64_t>(line->substr(mark.size())).value_or(0) > offset) {
            return true;
        }
    }
    return false;
}

void refuse_newer_format(std::string_view text) {
    const auto words = split(text.substr(0, std::min<std::size_t>(text.find('\n'), 40)), ' ');
    if (words.size() > 1 && words[0] == record_names[0] &&
        to_number<std::uint64_t>(words[1]).value_or(0) > format_version) {
        throw ResourceError("it has format version " + std::string(words[1]) +
                            ", which needs a newer jtx");
    }
}

}  // namespace

std::uint32_t checksum(std::string_view bytes) {
    std::uint32_t crc = ~0U;
    for (const char c : bytes) {
        crc = crc_table[(crc ^ static_cast<unsigned char>(c)) & 0xFFU] ^ (crc >> 8U);
    }
    return ~crc;
}

bool Record::carries_files() const {
    return std::ranges::any_of(changes, [](const Change& one) { return one.carried.has_value(); });
}

bool Record::fits_format_1() const {
    return type <= Type::synced && std::ranges::all_of(changes, [](const Change& one) {
               return !one.carried && one.earlier.described == (one.earlier.kind == Kind::file);
           });
}

std::string encode(const Record& record) {
    std::string line(record_names.at(static_cast<std::size_t>(record.type)));
    const auto add = [&](std::string_view word) { line.append(" ").append(word); };
    if (record.type == Type::header) {
        add(std::to_string(record.place ? format_version : 1));
    }
    if (record.type == Type::header || record.type == Type::synced || record.type == Type::former ||
        record.type == Type::stamp) {
        add(std::to_string(record.number));
    }
    if (record.place) {
        add(std::to_string(*record.place));
        add(std::to_string(record.edition));
    }
    if (!record.batch.empty()) {
        add(record.batch);
    }
    if (record.label) {
        add(to_string(*record.label));
    }
    if (record.decision) {
        add((record.type == Type::keep ? "" : "decision ") + to_string(*record.decision));
    }
    for (const auto& [type, slot, path, was, carried] : record.changes) {
        if (record.type == Type::hold) {
            add("write " + escape(path));
            continue;
        }
        add(change_names.at(static_cast<std::size_t>(type)));
        add(std::to_string(slot));
        add(escape(path));
        add(kind_names.at(static_cast<std::size_t>(was.kind)));
        if (was.described) {
            for (const std::uint64_t number :
                 {was.size, std::uint64_t{was.checksum}, was.inode, was.modified, was.changed}) {
                add(std::to_string(number));
            }
        }
        if (carried) {
            add("bytes");
            for (const std::uint32_t number : {carried->mode, carried->owner, carried->group}) {
                add(std::to_string(number));
            }
            add("=" + escape(carried->bytes));
        }
    }
    for (const auto& path : record.reads) {
        add("read " + escape(path));
    }
    for (const auto& transaction : record.forgotten) {
        add(to_string(transaction));
    }
    add(to_hex(checksum(line), 8));
    return line += '\n';
}

Scan scan(std::string_view text, std::uint64_t offset) {
    if (offset == 0) {
        refuse_newer_format(text);
    }
    Scan found;
    while (const auto line = first_line(text.substr(found.length))) {
        const Record& record = found.records.emplace_back(parse(*line));
        const std::uint64_t start = offset + found.length;
        Words::expect((record.type == Type::header) == (start == 0));
        Words::expect(record.type != Type::synced || record.number <= start);
        found.length += line->size() + trailer_size;
        found.ends.push_back(offset + found.length);
    }
    const auto tail = text.substr(found.length);
    const std::uint64_t end = offset + found.length;
    found.torn = !is_all_zeros(tail);
    found.damaged = end == 0 || (found.torn && says_synced_beyond(tail, end));
    return found;
}

}  // namespace jtx::detail::files
