#pragma once

#include <cstddef>
#include <deque>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "key_view.hpp"
#include "scripts.hpp"
#include "write.hpp"

namespace jtx::detail::redis {

/// A transaction's share of the work, packed for the commit script.
struct Plan {
    /// The guards, then each read with its fingerprint.
    Packer checks;
    /// The lock field of each key that was read or written, then the writes.
    Packer body;
    Script script = Script::commit;
};

/// What a transaction has read, and what it means to write. Nothing of it is on the server.
class Workspace {
public:
    /// A read, to be answered alike from now on and checked at the commit.
    struct Read {
        RedisReply reply;
        std::string fingerprint;
    };

    Workspace(Stored& stored, std::size_t max_writes, std::size_t max_bytes)
        : stored_(stored), max_writes_(max_writes), max_bytes_(max_bytes) {}

    /// Throws UsageError past the limits.
    void add(Write write);
    [[nodiscard]] std::size_t write_count() const noexcept { return writes_.size(); }
    /// Drops all writes but the first `count`. The reads stay: the program has seen their answers.
    void truncate(std::size_t count) noexcept;
    [[nodiscard]] std::span<const Write* const> writes_to(const std::string& key) const;

    /// `command` is packed.
    [[nodiscard]] const Read* find_read(const std::string& command) const;
    void add_read(const std::string& command, std::span<const std::string> keys, Read read);
    [[nodiscard]] bool has_reads() const noexcept { return !reads_.empty(); }

    /// Returns `question(KeyView&)`.
    template <class Question>
    auto view(const std::string& key, Question&& question) {
        const auto found = keys_.find(key);
        if (found == keys_.end() || found->second.writes.empty()) {
            KeyView unwritten(key, stored_);
            return question(unwritten);
        }
        // Reads may rehash `keys_`, which moves no entry. A view that throws is not put back.
        Entry& entry = found->second;
        auto view = take_view(found->first, entry);
        auto answer = question(*view);
        entry.view = std::move(view);
        return answer;
    }

    /// Throws ResourceError for a write that is known to fail.
    Plan plan();

private:
    struct Entry {
        std::vector<const Write*> writes;
        bool read = false;
        /// Made by the first read after a write, with the first `applied` writes in it.
        std::unique_ptr<KeyView> view;
        std::size_t applied = 0;
    };

    std::unique_ptr<KeyView> take_view(std::string_view key, Entry& entry);
    std::vector<Words> guards();

    Stored& stored_;
    std::size_t max_writes_;
    std::size_t max_bytes_;
    std::size_t bytes_ = 0;
    std::deque<Write> writes_;
    std::unordered_map<std::string, Entry> keys_;
    std::unordered_map<std::string, Read> reads_;
};

}  // namespace jtx::detail::redis
