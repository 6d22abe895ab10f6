#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include <jtx/files.hpp>
#include <jtx/jtx.hpp>
#include <jtx/sqlite.hpp>

/// A document's name is its path in the store.
struct Document {
    std::string name;
    std::int64_t size = 0;
    std::int64_t checksum = 0;

    bool operator==(const Document&) const = default;
};

/// Documents in a store of files, and their index in SQLite. Each function changes both or neither.
class Library {
public:
    explicit Library(const std::filesystem::path& folder);

    /// Runs `work` as one transaction, which the calls that it makes join.
    template <class Work>
    void together(Work work) {
        manager_.run([&](jtx::Transaction& /*tx*/) { work(); });
    }

    /// Returns false if the library has that very document. A failure undoes only this call.
    bool add(const std::filesystem::path& source, const std::string& name);
    /// These three take a document, or a folder of them. An empty name lists all.
    std::vector<Document> list(const std::string& name);
    void rename(const std::string& from, const std::string& to);
    void remove(const std::string& name);
    /// A line for each disagreement between the store and the index.
    std::vector<std::string> verify();

private:
    std::vector<Document> existing(const std::string& name);

    jtx::JtxTransactionManager manager_;
    jtx::Handle<jtx::Sqlite> index_;
    jtx::Handle<jtx::Files> store_;
};
