#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>

#include <jtx/redis_values.hpp>

#include "command/refusal.hpp"
#include "command/words.hpp"

namespace jtx::detail::redis {

/// The type of a key's value.
enum class Type { none, string, hash, set, zset, list, stream };

/// What a write does to its key.
enum class Effect {
    replace,    ///< SET, DEL: what the key held no longer matters.
    expire,     ///< PEXPIRE, PERSIST
    put,        ///< HSET, SADD, ZADD
    remove,     ///< HDEL, SREM, ZREM; XDEL of a job that is acknowledged
    increment,  ///< INCRBY, HINCRBY, ZINCRBY
    append,
    push_front,
    push_back,  ///< RPUSH, XADD
    pop_front,
    pop_back,
    trim,
    remove_equal,
    acknowledge,  ///< XACK of a job
    publish,
    raw,  ///< Unknown to jtx.
};

/// A command that waits for the commit. Each changes at most one member or element.
struct Write {
    Effect effect;
    /// The type that it makes or needs; `none` for any.
    Type type;
    Words words;
    /// The keys of a raw write. Any other has its key as its second word.
    Words raw_keys{};
    /// Whether a full server takes this raw write.
    bool raw_needs_no_memory = false;
    /// For an acknowledgement: how often the job had been delivered when this worker got it.
    std::int64_t deliveries = 0;

    [[nodiscard]] std::span<const std::string> keys() const noexcept {
        if (effect == Effect::raw || effect == Effect::publish) {
            return raw_keys;
        }
        return {&words[1], 1};
    }
    /// Whether it can only free memory.
    [[nodiscard]] bool only_removes() const noexcept {
        return effect == Effect::remove || effect == Effect::pop_front ||
               effect == Effect::pop_back || effect == Effect::trim ||
               effect == Effect::remove_equal || effect == Effect::expire ||
               (effect == Effect::replace && type == Type::none);
    }
    /// Whether a full server refuses it.
    [[nodiscard]] bool needs_memory() const noexcept {
        return !only_removes() && !raw_needs_no_memory && effect != Effect::acknowledge &&
               effect != Effect::publish;
    }
};

/// The committed data, under the transaction's own writes.
class Stored {
public:
    /// Runs a command that reads the key in its second word. The answer is checked at the commit.
    virtual RedisReply read(const Words& command) = 0;

protected:
    ~Stored() = default;
};

}  // namespace jtx::detail::redis
