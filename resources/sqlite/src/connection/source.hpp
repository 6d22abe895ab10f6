#pragma once

#include <atomic>
#include <chrono>
#include <memory>

#include <jtx/sqlite.hpp>

#include "connection/native_handle.hpp"
#include "connection/outer_settings.hpp"
#include "locks/database_file.hpp"

namespace jtx::detail::sqlite {

/// What the connections of one resource are opened from.
struct Source {
    Sqlite::Options options;
    std::shared_ptr<DatabaseFile> file;
    SpareDatabases spares{};
    OuterSettings outer_settings{};

    /// That of the options, until `on_connect` sets a busy timeout.
    std::atomic<std::chrono::milliseconds> lock_timeout = options.lock_timeout;
    /// Whether `on_connect` has replaced the journal mode of the options.
    std::atomic<bool> hook_sets_journal_mode = false;
    /// Whether transactions have opened the file, and whether other connections can stay open then.
    enum class Use { none, shared, exclusive };
    std::atomic<Use> use = Use::none;
};

}  // namespace jtx::detail::sqlite
