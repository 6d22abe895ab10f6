#pragma once

#include <chrono>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <initializer_list>
#include <iterator>
#include <map>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace jtx {

/// A key, field or value: any bytes, or a number, which stands for its decimal text.
class RedisText {
public:
    RedisText(std::string bytes) noexcept : bytes_(std::move(bytes)) {}
    /// Throws UsageError for a null pointer.
    RedisText(const char* text);
    RedisText(char letter) : bytes_(1, letter) {}
    /// Takes a std::string_view, a std::filesystem::path and the like.
    template <class T>
        requires(std::is_class_v<T> && std::constructible_from<std::string, const T&>)
    RedisText(const T& text) : bytes_(text) {}
    /// On Windows, where a path is no such text, it becomes UTF-8 with forward slashes.
    template <class Path>
        requires(!std::constructible_from<std::string, const Path&> &&
                 requires(const Path& path) { path.generic_u8string(); })
    RedisText(const Path& path) {
        const auto text = path.generic_u8string();
        bytes_.assign(text.begin(), text.end());
    }
    template <std::integral T>
    RedisText(T number) : bytes_(std::to_string(number)) {}
    /// The shortest text that reads back as the same number.
    RedisText(double number);
    RedisText(float number);
    RedisText(std::nullptr_t) = delete;

    [[nodiscard]] const std::string& bytes() const& noexcept { return bytes_; }
    [[nodiscard]] std::string bytes() && noexcept { return std::move(bytes_); }

private:
    std::string bytes_;
};

/// One RedisText, a braced list of them, or a container of them.
class RedisTexts {
public:
    RedisTexts(std::initializer_list<RedisText> texts) : texts_(texts) {}
    template <std::convertible_to<RedisText> T>
    RedisTexts(T&& text) {
        texts_.emplace_back(std::forward<T>(text));
    }
    template <class Range>
        requires(!std::convertible_to<const Range&, RedisText> &&
                 std::convertible_to<std::iter_value_t<typename Range::iterator>, RedisText> &&
                 sizeof(typename Range::value_type) > 1)  // Bytes are no list of values.
    RedisTexts(const Range& texts) : texts_(texts.begin(), texts.end()) {}

    [[nodiscard]] std::vector<RedisText> texts() && noexcept { return std::move(texts_); }

private:
    std::vector<RedisText> texts_;
};

/// The answer to a raw command.
struct RedisReply {
    enum class Kind {
        nil,
        integer,
        text,  ///< A string, or a status such as "OK".
        array,
        error,   ///< Only inside an array: an error by itself is thrown.
        queued,  ///< No answer: the command is a write, and runs at the commit.
    };

    Kind kind = Kind::nil;
    std::int64_t integer = 0;
    std::string text{};
    std::vector<RedisReply> elements{};

    bool operator==(const RedisReply&) const = default;
};

/// A stream whose entries are jobs, and the group of workers that share them.
struct RedisQueue {
    /// The stream's key.
    std::string stream{};
    /// A Redis consumer group. Its first worker creates it, and it starts at the first entry.
    std::string group = "workers";
    /// A job that is not done this long after its delivery is overdue, and is delivered again.
    std::chrono::milliseconds take_over_after = std::chrono::seconds(30);
    /// An overdue job that has been delivered this often moves to `failed_stream` instead.
    std::int64_t max_deliveries = 5;
    /// By default, the stream's key followed by ":failed".
    std::string failed_stream{};
    /// Deletes each job from the stream when it is done. Only for a stream with one group.
    bool remove_when_done = false;
};

/// An entry of a stream, delivered to one worker.
struct RedisJob {
    std::string id{};
    std::map<std::string, std::string> fields{};
    /// How often it has been delivered, this time included.
    std::int64_t deliveries = 0;
};

}  // namespace jtx
