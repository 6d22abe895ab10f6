#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <initializer_list>
#include <iterator>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include <jtx/redis_values.hpp>
#include <jtx/resource.hpp>

namespace jtx {

namespace detail::redis {
class Database;
class RedisBranch;
}  // namespace detail::redis

/// One database of a Redis server, version 7.0 or later.
class Redis final : public Resource {
public:
    struct Options {
        /// `redis://[[user]:password@]host[:port][/database]`, `rediss://` for TLS,
        /// `redis+sentinel://host,host/name`, or `unix:///path`. There is no default.
        std::string url{};
        /// How many transactions may use the server at once.
        std::size_t pool_size = 8;
        /// How long to wait for a pooled connection, or for a key that a prepared branch holds.
        std::chrono::milliseconds lock_timeout = std::chrono::seconds(5);
        std::chrono::milliseconds connect_timeout = std::chrono::seconds(5);
        /// How long to wait for each answer of the server.
        std::chrono::milliseconds command_timeout = std::chrono::seconds(10);
        /// Starts the names of jtx's own keys. Programs that share data must agree on it.
        std::string key_prefix = "jtx:";
        /// The write that takes a transaction past either of these throws UsageError.
        std::size_t max_writes = 1'000'000;
        std::size_t max_bytes = std::size_t{256} * 1024 * 1024;
        /// How many replicas must have each commit before it counts, and how long they may take.
        std::size_t wait_for_replicas = 0;
        std::chrono::milliseconds replica_timeout = std::chrono::seconds(1);
    };

    class Access;

    /// Opens nothing. Throws UsageError for options that cannot work.
    explicit Redis(const Options& options);
    ~Redis() override;

private:
    std::unique_ptr<Branch> begin(Context& context) override;
    [[nodiscard]] Traits traits() const override;
    void close() override;
    Identity identify(Deadline deadline) override;
    Listing list_prepared(Deadline deadline) override;
    std::optional<BranchEnd> finish(TransactionId transaction, Verdict verdict,
                                    Deadline deadline) override;
    void flush(Deadline deadline) override;
    std::vector<Identity> former_identities(Deadline deadline) override;
    Identity renew_identity(Deadline deadline) override;

    std::unique_ptr<detail::redis::Database> database_;
};

/// Redis's commands, under their own names.
///
/// A write waits in the transaction and returns nothing. If Redis would refuse it (the key holds
/// another type, a counter holds text), the commit throws ResourceError and applies nothing.
/// A read answers at once and includes the transaction's own writes. If its answer has changed by
/// the commit, that throws Conflict.
class Redis::Access {
public:
    using Text = RedisText;
    using Texts = RedisTexts;
    using Scored = std::pair<std::string, double>;

    explicit Access(BranchRef<detail::redis::RedisBranch> branch) noexcept
        : branch_(std::move(branch)) {}

    // Keys of any type

    void del(Texts keys) const;
    bool exists(const Text& key) const;
    /// "none", "string", "hash", "list", "set", "zset" or "stream".
    std::string type(const Text& key) const;
    /// The time counts from the commit. Zero or less deletes the key.
    void expire(Text key, std::chrono::milliseconds ttl) const;
    void persist(Text key) const;
    /// Nothing if the key is missing or does not expire.
    std::optional<std::chrono::milliseconds> ttl(const Text& key) const;

    // Strings and counters

    std::optional<std::string> get(const Text& key) const;
    /// A `get` of each key, in one round trip.
    std::vector<std::optional<std::string>> mget(Texts keys) const;
    void set(Text key, Text value) const;
    /// `ttl` must be positive, and counts from the commit.
    void set(Text key, Text value, std::chrono::milliseconds ttl) const;
    void append(Text key, Text suffix) const;
    void incr(Text key, std::int64_t by = 1) const { incrby(std::move(key), by); }
    void decr(Text key, std::int64_t by = 1) const { decrby(std::move(key), by); }
    void incrby(Text key, std::int64_t by) const;
    void decrby(Text key, std::int64_t by) const;

    // Hashes

    std::optional<std::string> hget(const Text& key, const Text& field) const;
    bool hexists(const Text& key, const Text& field) const { return hget(key, field).has_value(); }
    std::map<std::string, std::string> hgetall(const Text& key) const;
    std::int64_t hlen(const Text& key) const;
    void hset(Text key, Text field, Text value) const;
    /// Takes pairs of a field and its value: a braced list, or a container such as a std::map.
    template <class Pairs = std::initializer_list<std::pair<Text, Text>>>
    void hset(const Text& key, const Pairs& fields) const {
        hset_each(key, {std::begin(fields), std::end(fields)});
    }
    void hdel(const Text& key, Texts fields) const;
    void hincrby(Text key, Text field, std::int64_t by) const;

    // Lists. Positions count from 0, or back from -1; `stop` is included.

    std::vector<std::string> lrange(const Text& key, std::int64_t start, std::int64_t stop) const;
    std::optional<std::string> lindex(const Text& key, std::int64_t index) const;
    std::int64_t llen(const Text& key) const;
    void lpush(const Text& key, Texts values) const;
    void rpush(const Text& key, Texts values) const;
    /// Both a read and a write: the element leaves the list at the commit. Pushes at the other end
    /// do not disturb it.
    std::optional<std::string> lpop(const Text& key) const;
    std::optional<std::string> rpop(const Text& key) const;
    /// The same, but they wait up to `wait` for an element. They throw Timeout if the request's
    /// time is up first, and UsageError if the transaction has used another resource. They do not
    /// wait if it has already written to the list, or found it empty with `lpop` or `rpop`.
    std::optional<std::string> blpop(const Text& key, std::chrono::milliseconds wait) const;
    std::optional<std::string> brpop(const Text& key, std::chrono::milliseconds wait) const;
    void ltrim(Text key, std::int64_t start, std::int64_t stop) const;
    /// Removes the first `count` that equal `value`; the last if `count` is negative, all if 0.
    void lrem(Text key, std::int64_t count, Text value) const;

    // Sets

    bool sismember(const Text& key, const Text& member) const;
    std::set<std::string> smembers(const Text& key) const;
    std::int64_t scard(const Text& key) const;
    void sadd(const Text& key, Texts members) const;
    void srem(const Text& key, Texts members) const;

    // Sorted sets

    std::optional<double> zscore(const Text& key, const Text& member) const;
    std::vector<std::string> zrange(const Text& key, std::int64_t start, std::int64_t stop) const;
    std::vector<Scored> zrange_withscores(const Text& key, std::int64_t start,
                                          std::int64_t stop) const;
    /// Both bounds are included.
    std::vector<std::string> zrangebyscore(const Text& key, double min, double max) const;
    std::int64_t zcard(const Text& key) const;
    void zadd(Text key, double score, Text member) const;
    /// Takes pairs of a member and its score, in that order, as `zrange_withscores` returns them.
    template <class Pairs = std::initializer_list<std::pair<Text, double>>>
    void zadd(const Text& key, const Pairs& members) const {
        zadd_each(key, {std::begin(members), std::end(members)});
    }
    /// `by` must be finite.
    void zincrby(Text key, double by, Text member) const;
    void zrem(const Text& key, Texts members) const;

    // Streams and channels

    /// Appends an entry of at least one field. The server picks its id at the commit.
    void xadd(Text key, const std::vector<std::pair<Text, Text>>& fields) const;
    std::int64_t xlen(const Text& key) const;
    /// Takes an entry that `xadd` has committed, as a job for this worker alone, and waits for one
    /// as `blpop` does. The commit acknowledges the job, or throws Conflict if another worker has
    /// taken it over. After a rollback it is delivered again once it is overdue.
    std::optional<RedisJob> take(const RedisQueue& queue,
                                 std::chrono::milliseconds wait = {}) const;
    /// Sent at the commit, in its place among the writes.
    void publish(Text channel, Text message) const;

    /// Any other command that reads or writes keys, word by word. A write is not checked against
    /// the data, so its failure can be a PartialCommit. Throws UsageError for a command that would
    /// break the transaction, and for a read that cannot include the transaction's own writes.
    RedisReply command(Texts words) const;
    template <class... Words>
    RedisReply command(Text name, Text first, Words&&... rest) const {
        return command({std::move(name), std::move(first), Text(std::forward<Words>(rest))...});
    }

private:
    void hset_each(const Text& key, std::vector<std::pair<Text, Text>> fields) const;
    void zadd_each(const Text& key, std::vector<std::pair<Text, double>> members) const;

    BranchRef<detail::redis::RedisBranch> branch_;
};

}  // namespace jtx
