// Seeded random commands run through jtx on one database, and directly on another. Both must give
// the same reads and the same data, and jtx must refuse a commit exactly when Redis refuses a
// write.

#include <algorithm>
#include <cstdlib>
#include <random>

#include "redis_test.hpp"

namespace jtx::test {
namespace {

using Words = std::vector<std::string>;
using Kind = RedisReply::Kind;

const Words keys{"string", "hash", "list", "set", "zset", "stream"};

// Answers of both sides are compared as lists of texts.

Words flatten(const RedisReply& reply) {
    Words words;
    if (reply.kind == Kind::integer) {
        words.push_back(std::to_string(reply.integer));
    } else if (reply.kind == Kind::text || reply.kind == Kind::error) {
        words.push_back(reply.kind == Kind::error ? "an error" : reply.text);
    }
    for (const auto& element : reply.elements) {
        std::ranges::copy(flatten(element), std::back_inserter(words));
    }
    return words;
}

Words flatten(const std::string& text) {
    return {text};
}

Words flatten(std::int64_t number) {
    return {std::to_string(number)};
}

Words flatten(bool truth) {
    return {truth ? "1" : "0"};
}

Words flatten(double score) {
    std::array<char, 40> text{};
    std::snprintf(text.data(), text.size(), "%.17g", score);
    return {text.data()};
}

template <class T>
Words flatten(const std::optional<T>& value) {
    return value ? flatten(*value) : Words{};
}

template <class Name, class Value>
Words flatten(const std::pair<Name, Value>& pair) {
    return {pair.first, flatten(pair.second).at(0)};
}

template <std::ranges::range Range>
Words flatten(const Range& range) {
    Words words;
    for (const auto& item : range) {
        std::ranges::copy(flatten(item), std::back_inserter(words));
    }
    return words;
}

/// Runs a command directly, and puts its answer in the form that jtx gives.
Words direct(RedisClient& client, const Words& command) {
    const auto reply = client.command(command);
    auto words = flatten(reply);
    const bool one_score = command[0] == "ZSCORE";
    if ((one_score || command.back() == "WITHSCORES") && reply.kind != Kind::error) {
        // Versions of Redis write the same score with different digits.
        for (std::size_t i = one_score ? 0 : 1; i < words.size(); i += 2) {
            words[i] = flatten(std::stod(words[i])).at(0);
        }
    } else if (command[0] == "SMEMBERS") {
        std::ranges::sort(words);
    } else if (command[0] == "HGETALL" && words.size() % 2 == 0) {
        std::map<std::string, std::string> fields;
        for (std::size_t i = 0; i < words.size(); i += 2) {
            fields[words[i]] = words[i + 1];
        }
        words = flatten(fields);
    } else if (command[0] == "TTL") {
        words = flatten(std::stoll(words.at(0)) >= 0);
    }
    return words;
}

Words dump(RedisClient& client) {
    Words all;
    for (const auto& key : keys) {
        for (const Words& command : {Words{"TYPE", key},
                                     {"TTL", key},
                                     {"GET", key},
                                     {"HGETALL", key},
                                     {"LRANGE", key, "0", "-1"},
                                     {"SMEMBERS", key},
                                     {"ZRANGE", key, "0", "-1", "WITHSCORES"},
                                     {"XLEN", key}}) {
            std::ranges::copy(direct(client, command), std::back_inserter(all));
        }
    }
    return all;
}

/// One command in both forms. A write has no answer.
struct Step {
    Words command;
    std::function<std::optional<Words>(const Redis::Access&)> through_jtx;

    template <class Call>
    Step(Words words, const Call& call) : command(std::move(words)) {
        through_jtx = [call](const Redis::Access& redis) -> std::optional<Words> {
            if constexpr (std::is_void_v<decltype(call(redis))>) {
                call(redis);
                return std::nullopt;
            } else {
                return flatten(call(redis));
            }
        };
    }
};

class Dice {
public:
    explicit Dice(unsigned seed) : random_(seed) {}

    int below(int limit) { return static_cast<int>(random_() % static_cast<unsigned>(limit)); }
    template <class T>
    T one_of(const std::vector<T>& choices) {
        return choices[random_() % choices.size()];
    }

    Step step(const std::string& type) {
        const auto key = below(12) == 0 ? one_of(keys) : type;
        return one_of(below(6) == 0 ? on_any_key(key) : on_type(type, key));
    }

private:
    using R = const Redis::Access&;

    static std::vector<Step> on_any_key(const std::string& k) {
        return {
            {{"DEL", k}, [=](R r) { r.del(k); }},
            {{"EXISTS", k}, [=](R r) { return r.exists(k); }},
            {{"TYPE", k}, [=](R r) { return r.type(k); }},
            {{"EXPIRE", k, "3600"}, [=](R r) { r.expire(k, 1h); }},
            {{"PERSIST", k}, [=](R r) { r.persist(k); }},
            {{"TTL", k}, [=](R r) { return r.ttl(k).has_value(); }},
            {{"TTL", k}, [=](R r) { return r.ttl(k).has_value(); }},
        };
    }

    std::vector<Step> on_type(const std::string& type, const std::string& k) {
        const auto m = one_of<std::string>({"a", "", "\xff\0z"s});
        const auto v = below(4) > 0
                           ? std::to_string(below(9) - 4)
                           : one_of<std::string>({"text", "", "01", "+1", "-0", "1 ", "1\0"s,
                                                  "9223372036854775806", "-9223372036854775807",
                                                  "9223372036854775808"});
        const std::int64_t n = below(20) > 0 ? below(5) - 2 : (below(3) - 1) * INT64_MAX;
        const int i = below(9) - 4;
        const int j = below(11) - 5;
        const auto s = one_of<double>({0, 1, -2.5, 0.1, 1e300});
        const auto t = one_of<double>({s, s, 1, HUGE_VAL, -HUGE_VAL});
        const auto w = [](auto number) { return RedisText(number).bytes(); };
        if (type == "string") {
            return {
                {{"GET", k}, [=](R r) { return r.get(k); }},
                {{"SET", k, v}, [=](R r) { r.set(k, v); }},
                {{"SET", k, v, "EX", "3600"}, [=](R r) { r.set(k, v, 1h); }},
                {{"APPEND", k, v}, [=](R r) { r.append(k, v); }},
                {{"INCR", k}, [=](R r) { r.incr(k); }},
                {{"DECRBY", k, w(n)}, [=](R r) { r.decrby(k, n); }},
            };
        }
        if (type == "hash") {
            return {
                {{"HGET", k, m}, [=](R r) { return r.hget(k, m); }},
                {{"HEXISTS", k, m}, [=](R r) { return r.hexists(k, m); }},
                {{"HGETALL", k}, [=](R r) { return r.hgetall(k); }},
                {{"HLEN", k}, [=](R r) { return r.hlen(k); }},
                {{"HSET", k, m, v}, [=](R r) { r.hset(k, m, v); }},
                {{"HDEL", k, m, "a"}, [=](R r) { r.hdel(k, {m, "a"}); }},
                {{"HINCRBY", k, m, w(n)}, [=](R r) { r.hincrby(k, m, n); }},
            };
        }
        if (type == "list") {
            return {
                {{"LRANGE", k, w(i), w(j)}, [=](R r) { return r.lrange(k, i, j); }},
                {{"LINDEX", k, w(j)}, [=](R r) { return r.lindex(k, j); }},
                {{"LLEN", k}, [=](R r) { return r.llen(k); }},
                {{"LPUSH", k, v, m}, [=](R r) { r.lpush(k, {v, m}); }},
                {{"RPUSH", k, m, v}, [=](R r) { r.rpush(k, {m, v}); }},
                {{"LPOP", k}, [=](R r) { return r.lpop(k); }},
                {{"RPOP", k}, [=](R r) { return r.rpop(k); }},
                below(2) == 0 ? Step{{"LTRIM", k, w(i), w(j)}, [=](R r) { r.ltrim(k, i, j); }}
                              : Step{{"LREM", k, w(n), m}, [=](R r) { r.lrem(k, n, m); }},
            };
        }
        if (type == "set") {
            return {
                {{"SISMEMBER", k, m}, [=](R r) { return r.sismember(k, m); }},
                {{"SMEMBERS", k}, [=](R r) { return r.smembers(k); }},
                {{"SCARD", k}, [=](R r) { return r.scard(k); }},
                {{"SADD", k, m}, [=](R r) { r.sadd(k, m); }},
                {{"SREM", k, m, "a"}, [=](R r) { r.srem(k, {m, "a"}); }},
            };
        }
        if (type == "zset") {
            return {
                {{"ZSCORE", k, m}, [=](R r) { return r.zscore(k, m); }},
                {{"ZRANGE", k, w(i), w(j)}, [=](R r) { return r.zrange(k, i, j); }},
                {{"ZRANGE", k, "0", w(j), "WITHSCORES"},
                 [=](R r) { return r.zrange_withscores(k, 0, j); }},
                {{"ZRANGEBYSCORE", k, w(s), w(t)}, [=](R r) { return r.zrangebyscore(k, s, t); }},
                {{"ZCARD", k}, [=](R r) { return r.zcard(k); }},
                {{"ZADD", k, w(t), m}, [=](R r) { r.zadd(k, t, m); }},
                {{"ZINCRBY", k, w(s), m}, [=](R r) { r.zincrby(k, s, m); }},
                {{"ZREM", k, m}, [=](R r) { r.zrem(k, m); }},
            };
        }
        return {
            {{"XLEN", k}, [=](R r) { return r.xlen(k); }},
            {{"XADD", k, "*", m, v}, [=](R r) { r.xadd(k, {{m, v}}); }},
        };
    }

    std::mt19937 random_;
};

class RandomCommands : public RedisTest {
protected:
    RandomCommands() { reference_.command({"SELECT", "1"}); }

    void compare(unsigned seed, Propagation propagation) {
        Dice dice(seed);
        for (int round = 0; round < 40 && !HasFailure(); ++round) {
            trace_ = "seed " + std::to_string(seed) + ", round " + std::to_string(round) + ":";
            copy(0, 1);
            auto tx = program.manager.request({.propagation = propagation});
            const bool refused = !run_steps(dice, tx, dice.one_of(keys), 0);
            if (refused && tx.status() == Status::active) {
                const auto before = dump(subject_);
                EXPECT_THROW(tx.commit(), ResourceError) << trace_;
                EXPECT_EQ(dump(subject_), before) << trace_;
            } else {
                EXPECT_NO_THROW(tx.commit()) << trace_;
                EXPECT_EQ(dump(subject_), dump(reference_)) << trace_;
            }
        }
    }

    int steps_per_savepoint = 15;

private:
    /// Returns false at the first write that Redis refuses.
    bool run_steps(Dice& dice, Transaction& tx, const std::string& type, int depth) {
        for (int left = 1 + dice.below(14); left > 0; --left) {
            if (tx.status() == Status::active && depth < 2 &&
                dice.below(steps_per_savepoint) == 0) {
                run_nested(dice, type, depth + 1);
            } else if (!run_step(dice.step(dice.below(5) == 0 ? dice.one_of(keys) : type), tx)) {
                return false;
            }
        }
        return true;
    }

    void run_nested(Dice& dice, const std::string& type, int depth) {
        trace_ += "\n  savepoint";
        copy(1, 1 + depth);
        auto nested = program.manager.request({.propagation = Propagation::nested});
        if (run_steps(dice, nested, type, depth) && dice.below(2) == 0) {
            trace_ += "\n  release";
            nested.commit();
        } else {
            trace_ += "\n  roll back to it";
            nested.rollback();
            copy(1 + depth, 1);
        }
    }

    bool run_step(const Step& step, Transaction& tx) {
        trace_ += "\n  " + testing::PrintToString(step.command);
        const auto expected = direct(reference_, step.command);
        std::optional<Words> answer;
        try {
            answer = step.through_jtx(tx.use(program.queue));
        } catch (const ResourceError&) {
            answer = Words{"an error"};
        }
        if (answer) {
            EXPECT_EQ(*answer, expected) << trace_;
        }
        return answer || expected != Words{"an error"};
    }

    void copy(int from, int to) {
        RedisClient client(server.socket());
        client.command({"SELECT", std::to_string(to)});
        client.command({"FLUSHDB"});
        client.command({"SELECT", std::to_string(from)});
        for (const auto& key : keys) {
            client.command({"COPY", key, key, "DB", std::to_string(to)});
        }
    }

    RedisClient subject_{server.socket()};
    RedisClient reference_{server.socket()};
    std::string trace_;
};

/// JTX_SEEDS asks for a longer run.
unsigned seed_count(unsigned usual) {
    const char* asked = std::getenv("JTX_SEEDS");
    return asked == nullptr ? usual : static_cast<unsigned>(std::stoul(asked));
}

TEST_F(RandomCommands, AgreeWithRedisInTransactions) {
    for (unsigned seed = 0; seed < seed_count(12); ++seed) {
        compare(seed, Propagation::required);
    }
}

TEST_F(RandomCommands, AgreeWithRedisThroughManySavepoints) {
    steps_per_savepoint = 4;
    for (unsigned seed = 0; seed < seed_count(3); ++seed) {
        compare(seed, Propagation::required);
    }
}

TEST_F(RandomCommands, AgreeWithRedisOutsideTransactions) {
    for (unsigned seed = 0; seed < seed_count(4); ++seed) {
        compare(seed, Propagation::never);
    }
}

}  // namespace
}  // namespace jtx::test
