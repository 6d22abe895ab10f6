#pragma once

#include <array>
#include <cstddef>
#include <deque>
#include <memory>
#include <memory_resource>
#include <span>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include <jtx/redis.hpp>

#include "state/scripts.hpp"
#include "workspace/key_view.hpp"
#include "workspace/sharing.hpp"
#include "workspace/write.hpp"

namespace jtx::detail::redis {

/// A transaction's share of the work, packed for the commit script.
struct Plan {
    /// The lock field of each key that was read or written, and the uses of those that can be
    /// shared, which come first.
    Packer locks;
    Packer writes;
    /// An array of each read and its fingerprint, or nil. Then six values for each guard, filled up
    /// with nil: the server takes longer to make an array than to check a key.
    Packer checks;
    Script script = Script::commit;
    /// The server's work: the writes and the elements that it reads again, and their size.
    std::size_t items = 0;
    std::size_t bytes = 0;
};

/// What a transaction has read, and what it means to write. Nothing of it is on the server.
class Workspace {
public:
    /// A read, to be answered alike from now on and checked at the commit.
    struct Read {
        RedisReply reply;
        std::string fingerprint;
    };

    Workspace(Stored& stored, const Redis::Options& limits)
        : stored_(stored), max_writes_(limits.max_writes), max_bytes_(limits.max_bytes) {}

    /// Throws UsageError past the limits.
    void add(Write write);
    [[nodiscard]] std::size_t write_count() const noexcept { return writes_.size(); }
    /// Drops all writes but the first `count`. The reads stay: the program has seen their answers.
    void truncate(std::size_t count) noexcept;
    [[nodiscard]] std::span<const Write* const> writes_to(const std::string& key) const;

    /// `command` is packed.
    [[nodiscard]] const Read* find_read(std::string_view command) const;
    void add_read(std::string_view command, std::span<const std::string> keys,
                  const KeyReads& extent, Read read);
    [[nodiscard]] bool has_reads() const noexcept { return !reads_.empty(); }

    /// Returns `question(KeyView&)`.
    template <class Question>
    auto view(const std::string& key, Question&& question) {
        Entry* entry = find(key);
        if (entry == nullptr || entry->writes.empty()) {
            KeyView unwritten(key, stored_);
            return question(unwritten);
        }
        // A view that throws is not put back.
        auto view = take_view(*entry);
        auto answer = question(*view);
        entry->view = std::move(view);
        return answer;
    }

    Expiry expiry(const std::string& key);

    /// Throws ResourceError for a write that is known to fail. `applied_at_once` says that the
    /// plan is neither verified nor prepared first.
    Plan plan(bool applied_at_once = false);

private:
    struct Entry {
        Entry(std::string_view name, std::pmr::memory_resource* arena)
            : key(name, arena), writes(arena) {}

        [[nodiscard]] bool in_use() const noexcept { return reads.any() || !writes.empty(); }

        std::pmr::string key;
        std::pmr::vector<const Write*> writes;
        KeyReads reads;
        /// Each is made by the first read that needs it, and catches up at each further one.
        std::unique_ptr<KeyView> view;
        std::unique_ptr<ExpiryView> expiry;
    };

    [[nodiscard]] Entry* find(std::string_view key) const noexcept;
    Entry& entry_for(std::string_view key);
    std::unique_ptr<KeyView> take_view(Entry& entry);
    [[nodiscard]] const Write* write_to_go_first() const noexcept;
    void pack_checks(Packer& checks, const Write* unguarded);
    void pack_locks(Packer& locks) const;

    Stored& stored_;
    std::size_t max_writes_;
    std::size_t max_bytes_;
    std::size_t bytes_ = 0;
    std::size_t items_read_ = 0;
    std::size_t bytes_read_ = 0;
    // The index lies in one arena, in the order of first use, so that a large transaction is
    // walked and freed without a cache miss for each key. A small one allocates nothing for it.
    std::array<std::byte, 2048> first_block_;
    std::pmr::monotonic_buffer_resource arena_{first_block_.data(), first_block_.size()};
    std::deque<Write> writes_;
    std::pmr::deque<Entry> entries_{&arena_};
    std::pmr::unordered_map<std::string_view, Entry*> index_{&arena_};
    std::unordered_map<std::string, Read> reads_;
};

}  // namespace jtx::detail::redis
