#pragma once

#include <array>
#include <atomic>

#include <jtx/files.hpp>
#include <jtx/jtx.hpp>
#include <jtx/postgres.hpp>
#include <jtx/redis.hpp>
#include <jtx/sqlite.hpp>

#include "shop.hpp"

namespace jtx::soak {

/// What a worker shares with the test, in memory that both processes see.
struct Signs {
    /// The test sets a thread's flag to ask whether it still gets on. The thread clears it with its
    /// next commit that needs all its resources. The last thread takes jobs; the others add orders.
    std::array<std::atomic<bool>, 4> asked;
    /// How many steps of commits and recoveries the worker has taken.
    std::atomic<unsigned> steps;
};

/// The programs that share the shop are not alike.
struct Settings {
    /// A program without the root has to leave the files of others alone, and wait for them.
    bool has_root = true;
    Sqlite::Options sqlite{};
};

/// A manager with the shop's resources. Its timeouts are short, so that a stop can outlast them.
struct Program {
    Program(const Shop& shop, const Settings& settings, JtxTransactionManager::Options options);

    JtxTransactionManager manager;
    Handle<Sqlite> sqlite;
    Handle<Postgres> postgres;
    Handle<Files> files;
    Handle<Redis> redis;
};

/// Works until the process is killed. `number` must differ for each process that is started.
void run_worker(const Shop& shop, const Settings& settings, unsigned number, unsigned seed,
                Signs& signs);

}  // namespace jtx::soak
