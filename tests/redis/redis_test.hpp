#pragma once

#include <chrono>
#include <functional>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

#include <gmock/gmock.h>
#include <unistd.h>

#include <jtx/jtx.hpp>
#include <jtx/redis.hpp>

#include "support/redis_server.hpp"

namespace jtx::test {

using namespace std::chrono_literals;
using namespace std::string_literals;
using ::testing::AllOf;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;

using Action = RedisProxy::Action;
using Block = std::function<void(const Redis::Access&)>;

/// A manager with one Redis resource, named "queue", that keeps what goes to its error handler.
class Program {
public:
    explicit Program(Redis::Options options)
        : manager({.on_error =
                       [this](const Error& error) {
                           const std::lock_guard lock(mutex_);
                           reports_.emplace_back(error.what());
                       }}),
          queue(manager.add<Redis>("queue", std::move(options))) {}

    void run(const Block& block) { run({}, block); }
    void run(Mode mode, const Block& block) {
        manager.run(std::move(mode), [&](Transaction& tx) { block(tx.use(queue)); });
    }
    std::vector<std::string> reports() {
        const std::lock_guard lock(mutex_);
        return reports_;
    }

private:
    std::mutex mutex_;
    std::vector<std::string> reports_;

public:
    JtxTransactionManager manager;
    Handle<Redis> queue;
};

class RedisTest : public ::testing::Test {
protected:
    void run(const Block& block) { program.run(block); }
    void run(Mode mode, const Block& block) { program.run(std::move(mode), block); }

    RedisServer server;
    Program program{{.url = server.url()}};
};

/// The message of the `E` that `body` throws.
template <class E>
std::string message_of(const std::function<void()>& body) {
    try {
        body();
    } catch (const E& error) {
        return error.what();
    }
    ADD_FAILURE() << "nothing was thrown";
    return {};
}

/// The first word of the Redis error that `body` throws.
inline std::string code_of(const std::function<void()>& body) {
    try {
        body();
    } catch (const ResourceError& error) {
        return std::string(error.code_name());
    }
    return "nothing was thrown";
}

/// Calls `body` `times` times on each of `count` threads. Any exception fails the test.
inline void on_threads(int count, int times, const std::function<void()>& body) {
    std::vector<std::jthread> threads;
    threads.reserve(static_cast<std::size_t>(count));
    for (int thread = 0; thread < count; ++thread) {
        threads.emplace_back([&] {
            try {
                for (int i = 0; i < times; ++i) {
                    body();
                }
            } catch (const std::exception& error) {
                ADD_FAILURE() << error.what();
            }
        });
    }
}

}  // namespace jtx::test
