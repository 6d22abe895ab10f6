#include <cmath>
#include <limits>

#include <jtx/redis.hpp>

#include "branch/branch.hpp"
#include "workspace/numbers.hpp"

namespace jtx {
namespace {

using detail::redis::Effect;
using detail::redis::End;
using detail::redis::KeyView;
using detail::redis::RedisBranch;
using detail::redis::Type;
using detail::redis::Words;
using detail::redis::Write;
using Ref = BranchRef<RedisBranch>;
using Access = Redis::Access;

template <class... Texts>
Words words(Texts&&... texts) {
    Words all;
    all.reserve(sizeof...(texts));
    (all.push_back(RedisText(std::forward<Texts>(texts)).bytes()), ...);
    return all;
}

Words words_of(RedisTexts texts) {
    Words all;
    for (auto& text : std::move(texts).texts()) {
        all.push_back(std::move(text).bytes());
    }
    return all;
}

void write_all(const Ref& ref, std::span<Write> writes) {
    ref.write([&](RedisBranch& branch) { branch.write(writes); }, Rerun::never);
}

void write(const Ref& ref, Effect effect, Type type, Words command) {
    Write one{effect, type, std::move(command)};
    write_all(ref, {&one, 1});
}

/// One write for each of `items`, which comes after the words of `start`.
template <class... Start>
void write_each(const Ref& ref, Effect effect, Type type, RedisTexts items, const Start&... start) {
    std::vector<Write> writes;
    for (auto& item : std::move(items).texts()) {
        writes.push_back({effect, type, words(start..., std::move(item))});
    }
    write_all(ref, writes);
}

template <class Question>
auto inspect(const Ref& ref, const RedisText& key, const Question& question) {
    return ref.read([&](RedisBranch& branch) { return branch.view(key.bytes(), question); });
}

std::optional<std::string> member_of(const Ref& ref, Type type, const RedisText& key,
                                     std::string_view member) {
    return inspect(ref, key, [&](KeyView& view) { return view.members(type).get(member); });
}

std::int64_t size_of(const Ref& ref, Type type, const RedisText& key) {
    return inspect(ref, key, [&](KeyView& view) { return view.members(type).size(); });
}

template <class Names, class Pairs>
Names names_of(Pairs pairs) {
    Names names;
    for (auto& pair : pairs) {
        names.insert(names.end(), std::move(pair.first));
    }
    return names;
}

/// Redis adds the time to its clock, and refuses a sum that overflows.
std::int64_t checked_ttl(std::chrono::milliseconds ttl) {
    if (ttl.count() <= 0 || ttl.count() > std::numeric_limits<std::int64_t>::max() / 2) {
        throw UsageError("Redis cannot let a key expire in " + std::to_string(ttl.count()) + " ms");
    }
    return ttl.count();
}

double checked_score(double score) {
    if (std::isnan(score)) {
        throw UsageError("a Redis score cannot be NaN");
    }
    return score;
}

}  // namespace

RedisText::RedisText(const char* text)
    : bytes_(text != nullptr ? text : throw UsageError("a null pointer is no Redis key or value")) {
}

RedisText::RedisText(double number) : bytes_(detail::redis::format_score(number)) {}

RedisText::RedisText(float number) : bytes_(detail::redis::format_score(number)) {}

void Access::del(Texts keys) const {
    write_each(branch_, Effect::replace, Type::none, std::move(keys), "DEL");
}

bool Access::exists(const Text& key) const {
    return inspect(branch_, key, [](KeyView& view) { return view.exists(); });
}

std::string Access::type(const Text& key) const {
    return inspect(branch_, key, [](KeyView& view) { return view.type(); });
}

void Access::expire(Text key, std::chrono::milliseconds ttl) const {
    if (ttl.count() <= 0) {
        del(std::move(key));
        return;
    }
    write(branch_, Effect::expire, Type::none, words("PEXPIRE", std::move(key), checked_ttl(ttl)));
}

void Access::persist(Text key) const {
    write(branch_, Effect::expire, Type::none, words("PERSIST", std::move(key)));
}

std::optional<std::chrono::milliseconds> Access::ttl(const Text& key) const {
    return branch_.read([&](RedisBranch& branch) { return branch.ttl(key.bytes()); });
}

std::optional<std::string> Access::get(const Text& key) const {
    return member_of(branch_, Type::string, key, {});
}

std::vector<std::optional<std::string>> Access::mget(Texts keys) const {
    const auto names = words_of(std::move(keys));
    return branch_.read([&](RedisBranch& branch) { return branch.get_all(names); });
}

void Access::set(Text key, Text value) const {
    write(branch_, Effect::replace, Type::string, words("SET", std::move(key), std::move(value)));
}

void Access::set(Text key, Text value, std::chrono::milliseconds ttl) const {
    write(branch_, Effect::replace, Type::string,
          words("SET", std::move(key), std::move(value), "PX", checked_ttl(ttl)));
}

void Access::append(Text key, Text suffix) const {
    write(branch_, Effect::append, Type::string,
          words("APPEND", std::move(key), std::move(suffix)));
}

void Access::incrby(Text key, std::int64_t by) const {
    write(branch_, Effect::increment, Type::string, words("INCRBY", std::move(key), by));
}

void Access::decrby(Text key, std::int64_t by) const {
    if (by == std::numeric_limits<std::int64_t>::min()) {
        throw UsageError("Redis cannot decrement by " + std::to_string(by));
    }
    incrby(std::move(key), -by);
}

std::optional<std::string> Access::hget(const Text& key, const Text& field) const {
    return member_of(branch_, Type::hash, key, field.bytes());
}

std::map<std::string, std::string> Access::hgetall(const Text& key) const {
    auto all = inspect(branch_, key, [](KeyView& view) { return view.members(Type::hash).all(); });
    return {std::move_iterator(all.begin()), std::move_iterator(all.end())};
}

std::int64_t Access::hlen(const Text& key) const {
    return size_of(branch_, Type::hash, key);
}

void Access::hset(Text key, Text field, Text value) const {
    write(branch_, Effect::put, Type::hash,
          words("HSET", std::move(key), std::move(field), std::move(value)));
}

void Access::hset_each(const Text& key, std::vector<std::pair<Text, Text>> fields) const {
    std::vector<Write> writes;
    writes.reserve(fields.size());
    for (auto& [field, value] : fields) {
        writes.push_back(
            {Effect::put, Type::hash, words("HSET", key, std::move(field), std::move(value))});
    }
    write_all(branch_, writes);
}

void Access::hdel(const Text& key, Texts fields) const {
    write_each(branch_, Effect::remove, Type::hash, std::move(fields), "HDEL", key);
}

void Access::hincrby(Text key, Text field, std::int64_t by) const {
    write(branch_, Effect::increment, Type::hash,
          words("HINCRBY", std::move(key), std::move(field), by));
}

std::vector<std::string> Access::lrange(const Text& key, std::int64_t start,
                                        std::int64_t stop) const {
    return inspect(branch_, key, [&](KeyView& view) { return view.list().range(start, stop); });
}

std::optional<std::string> Access::lindex(const Text& key, std::int64_t index) const {
    auto found = lrange(key, index, index);
    return found.empty() ? std::nullopt : std::optional(std::move(found.front()));
}

std::int64_t Access::llen(const Text& key) const {
    return inspect(branch_, key, [](KeyView& view) { return view.list().size(); });
}

void Access::lpush(const Text& key, Texts values) const {
    write_each(branch_, Effect::push_front, Type::list, std::move(values), "LPUSH", key);
}

void Access::rpush(const Text& key, Texts values) const {
    write_each(branch_, Effect::push_back, Type::list, std::move(values), "RPUSH", key);
}

std::optional<std::string> Access::lpop(const Text& key) const {
    return branch_.write([&](RedisBranch& branch) { return branch.pop(key.bytes(), End::front); });
}

std::optional<std::string> Access::rpop(const Text& key) const {
    return branch_.write([&](RedisBranch& branch) { return branch.pop(key.bytes(), End::back); });
}

std::optional<std::string> Access::blpop(const Text& key, std::chrono::milliseconds wait) const {
    return branch_.write(
        [&](RedisBranch& branch) { return branch.wait_and_pop(key.bytes(), End::front, wait); });
}

std::optional<std::string> Access::brpop(const Text& key, std::chrono::milliseconds wait) const {
    return branch_.write(
        [&](RedisBranch& branch) { return branch.wait_and_pop(key.bytes(), End::back, wait); });
}

void Access::ltrim(Text key, std::int64_t start, std::int64_t stop) const {
    write(branch_, Effect::trim, Type::list, words("LTRIM", std::move(key), start, stop));
}

void Access::lrem(Text key, std::int64_t count, Text value) const {
    // Redis negates a negative count, so it refuses the lowest.
    count = std::max(count, -std::numeric_limits<std::int64_t>::max());
    write(branch_, Effect::remove_equal, Type::list,
          words("LREM", std::move(key), count, std::move(value)));
}

bool Access::sismember(const Text& key, const Text& member) const {
    return member_of(branch_, Type::set, key, member.bytes()).has_value();
}

std::set<std::string> Access::smembers(const Text& key) const {
    return names_of<std::set<std::string>>(
        inspect(branch_, key, [](KeyView& view) { return view.members(Type::set).all(); }));
}

std::int64_t Access::scard(const Text& key) const {
    return size_of(branch_, Type::set, key);
}

void Access::sadd(const Text& key, Texts members) const {
    write_each(branch_, Effect::put, Type::set, std::move(members), "SADD", key);
}

void Access::srem(const Text& key, Texts members) const {
    write_each(branch_, Effect::remove, Type::set, std::move(members), "SREM", key);
}

std::optional<double> Access::zscore(const Text& key, const Text& member) const {
    const auto score = member_of(branch_, Type::zset, key, member.bytes());
    return score ? std::optional(detail::redis::parse_score(*score)) : std::nullopt;
}

std::vector<std::string> Access::zrange(const Text& key, std::int64_t start,
                                        std::int64_t stop) const {
    return names_of<std::vector<std::string>>(zrange_withscores(key, start, stop));
}

std::vector<Access::Scored> Access::zrange_withscores(const Text& key, std::int64_t start,
                                                      std::int64_t stop) const {
    return inspect(branch_, key,
                   [&](KeyView& view) { return view.members(Type::zset).by_rank(start, stop); });
}

std::vector<std::string> Access::zrangebyscore(const Text& key, double min, double max) const {
    return names_of<std::vector<std::string>>(inspect(branch_, key, [&](KeyView& view) {
        return view.members(Type::zset).by_score(checked_score(min), checked_score(max));
    }));
}

std::int64_t Access::zcard(const Text& key) const {
    return size_of(branch_, Type::zset, key);
}

void Access::zadd(Text key, double score, Text member) const {
    write(branch_, Effect::put, Type::zset,
          words("ZADD", std::move(key), checked_score(score), std::move(member)));
}

void Access::zadd_each(const Text& key, std::vector<std::pair<Text, double>> members) const {
    std::vector<Write> writes;
    writes.reserve(members.size());
    for (auto& [member, score] : members) {
        writes.push_back(
            {Effect::put, Type::zset, words("ZADD", key, checked_score(score), std::move(member))});
    }
    write_all(branch_, writes);
}

void Access::zincrby(Text key, double by, Text member) const {
    // Infinities of both signs would add up to NaN, which Redis refuses.
    if (!std::isfinite(by)) {
        throw UsageError("zincrby takes only a finite increment");
    }
    write(branch_, Effect::increment, Type::zset,
          words("ZINCRBY", std::move(key), by, std::move(member)));
}

void Access::zrem(const Text& key, Texts members) const {
    write_each(branch_, Effect::remove, Type::zset, std::move(members), "ZREM", key);
}

void Access::xadd(Text key, const std::vector<std::pair<Text, Text>>& fields) const {
    constexpr auto max_fields = detail::redis::max_command_words / 2;
    if (fields.empty() || fields.size() > max_fields) {
        throw UsageError("a stream entry takes from 1 to " + std::to_string(max_fields) +
                         " fields");
    }
    auto command = words("XADD", std::move(key), "*");
    for (const auto& [field, value] : fields) {
        command.push_back(field.bytes());
        command.push_back(value.bytes());
    }
    write(branch_, Effect::push_back, Type::stream, std::move(command));
}

std::int64_t Access::xlen(const Text& key) const {
    return inspect(branch_, key, [](KeyView& view) { return view.list(Type::stream).size(); });
}

std::optional<RedisJob> Access::take(const RedisQueue& queue,
                                     std::chrono::milliseconds wait) const {
    return branch_.write([&](RedisBranch& branch) { return branch.take(queue, wait); });
}

void Access::publish(Text channel, Text message) const {
    write(branch_, Effect::publish, Type::none,
          words("PUBLISH", std::move(channel), std::move(message)));
}

RedisReply Access::command(Texts words) const {
    const auto command = words_of(std::move(words));
    const auto raw = branch_.read([&](RedisBranch& branch) { return branch.classify(command); });
    if (raw.writes) {
        return branch_.write([&](RedisBranch& branch) { return branch.write_raw(command, raw); });
    }
    return branch_.read([&](RedisBranch& branch) { return branch.read_raw(command, raw); });
}

}  // namespace jtx
