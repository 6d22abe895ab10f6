#pragma once

#include <filesystem>
#include <memory>
#include <string>
#include <vector>

#include <jtx/sqlite.hpp>

#include "workload.hpp"

// The programs under which the power is cut: jtx in several setups, and two written by hand.

namespace jtx::power {

struct Setup {
    enum class Kind {
        jtx,
        synced_by_hand,    ///< Each operation is durable, but a commit is not atomic.
        unsynced_by_hand,  ///< Nothing is synced.
    };
    enum class Journal { none, second_root, sqlite };

    std::string name;
    Kind kind = Kind::jtx;
    Journal journal = Journal::none;
    Sqlite::Options sqlite{};

    /// An entry commits alone only where SQLite is set up to make that durable.
    [[nodiscard]] Entries entries() const;
};

std::vector<Setup> setups_of_jtx();

/// A program at work in a folder, where its root is `files`. Threads may share it.
class Program {
public:
    Program() = default;
    Program(const Program&) = delete;
    Program& operator=(const Program&) = delete;
    virtual ~Program() = default;

    /// These throw if jtx fails, warns, or leaves something in doubt.
    virtual void recover() {}
    virtual void commit(int writer, const Commit& commit) = 0;
    virtual void close() {}
};

std::unique_ptr<Program> start(const Setup& setup, const std::filesystem::path& folder);

/// Reads the numbers in a writer's journal without jtx. Throws if the database is damaged.
std::vector<int> read_entries(const Setup& setup, const std::filesystem::path& folder, int writer);

}  // namespace jtx::power
