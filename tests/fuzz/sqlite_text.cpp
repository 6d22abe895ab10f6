// Any bytes, taken as a script, as SQL with named parameters and as a time, are used or refused.

#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <string>

#include <jtx/jtx.hpp>
#include <jtx/sqlite.hpp>

#include "jtx/support/text.hpp"

namespace {

using namespace std::chrono_literals;
using Sql = jtx::Sqlite::Access;

void require(bool condition) {
    if (!condition) {
        std::abort();
    }
}

void read_time(const Sql& sql, const std::string& text) {
    using Time = std::chrono::sys_time<std::chrono::microseconds>;
    try {
        const auto time = sql.query_value<Time>("SELECT ?", text);
        require(sql.query_value<Time>("SELECT ?", time) == time);
    } catch (const jtx::UsageError&) {
        return;
    }
}

}  // namespace

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer's name
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
    const std::string text(data, data + size);
    // These could make files, or set a limit for the whole process.
    for (const char* word : {"attach", "into", "_limit", "_directory"}) {
        if (jtx::detail::lower_case(text).find(word) != std::string::npos) {
            return -1;
        }
    }
    jtx::JtxTransactionManager manager({.on_error = [](const jtx::Error&) {}});
    const auto db = manager.add<jtx::Sqlite>("db", {.path = ":memory:"});
    const auto attempt = [&](const auto& work) {
        try {
            manager.run({.propagation = jtx::Propagation::never, .timeout = 1s},
                        [&](jtx::Transaction& tx) { work(tx.use(db)); });
        } catch (const jtx::PartialCommit&) {
            return true;
        } catch (const jtx::Error&) {
            return false;
        }
        return true;
    };
    // A script that fails leaves nothing, unless it says so.
    if (!attempt([&](const Sql& sql) { sql.execute_script("CREATE TABLE t(x);" + text); })) {
        attempt([](const Sql& sql) {
            require(sql.query_value<int>("SELECT count(*) FROM sqlite_schema") == 0);
        });
    }
    attempt([&](const Sql& sql) { sql.execute(text, jtx::named("a", 1)); });
    attempt([&](const Sql& sql) { read_time(sql, text); });
    return 0;
}
