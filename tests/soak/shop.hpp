#pragma once

#include <filesystem>
#include <string>
#include <string_view>

#include "support/postgres_server.hpp"
#include "support/redis_server.hpp"

// What the soak test's workers store.
//
// An order is one transaction. Its id starts with a letter for each resource that it writes to, as
// in `sfr-3.1.17`. In each of them it leaves its id in a way that shows if it is applied twice:
//
//   s  SQLite      A row in `orders`.
//   p  PostgreSQL  A row in `orders`.
//   f  Files       The file `orders/<id>`, and a line in a file under `lists`.
//   r  Redis       A job in the list `jobs`, and an increment of `pushed`.
//
// With the letter c it also reads `counter` in each of them and writes it back plus one, which
// shows a lost update. A job is taken in a transaction that adds it to `taken` in either database.

namespace jtx::soak {

inline constexpr std::string_view all_resources = "spfr";

inline bool has_letter(std::string_view id, char letter) {
    return id.substr(0, id.find('-')).find(letter) != std::string_view::npos;
}

/// Most files are small, and some are large enough for jtx to treat them differently.
inline std::string bytes_of(const std::string& id) {
    return id + std::string(id.ends_with(".7") ? 100'000 : 300, '.');
}

/// The four resources.
struct Shop {
    Shop();

    const test::TempDir folder;
    const std::filesystem::path database = folder / "shop.db";
    const std::filesystem::path root = folder / "files";
    /// Here the workers add a line for each thing that they are told: `committed <id>`,
    /// `refused <id> <error>`, `unknown <id> <error>`, `taken <id>`, or `fault <what>`.
    const std::filesystem::path reports = folder / "reports";
    test::PostgresServer postgres{{.max_prepared_transactions = 64}};
    // Rewriting the append-only file early keeps a restart quick.
    test::RedisServer redis{{"--auto-aof-rewrite-min-size", "4mb"}};
};

/// Reads all resources without jtx, and expects them to agree with each other and with the
/// reports. Returns a summary.
std::string audit(const Shop& shop);

}  // namespace jtx::soak
