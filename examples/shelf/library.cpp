#include "library.hpp"

#include <array>
#include <fstream>
#include <set>
#include <stdexcept>
#include <string_view>

#include "../platform/system.hpp"

namespace fs = std::filesystem;
using example::to_path;

namespace {

/// Reads a stream to its end, and copies it to `copy` if there is one. The checksum is FNV-1a.
Document measure(const std::string& name, std::istream& in, std::ostream* copy = nullptr) {
    std::int64_t size = 0;
    std::uint64_t hash = 0xcbf29ce484222325;
    std::array<char, 16384> buffer{};
    while (in.read(buffer.data(), buffer.size()).gcount() > 0) {
        for (const char byte : std::string_view(buffer.data(), buffer.data() + in.gcount())) {
            hash = (hash ^ static_cast<unsigned char>(byte)) * 0x100000001b3;
        }
        size += in.gcount();
        if (copy != nullptr) {
            copy->write(buffer.data(), in.gcount());
        }
    }
    if (!in.eof()) {
        throw std::runtime_error("it cannot be read");
    }
    return {name, size, static_cast<std::int64_t>(hash)};
}

void collect_files(const jtx::Files::Access& store, const fs::path& folder,
                   std::set<std::string>& names) {
    for (const auto& entry : store.list(folder)) {
        if (store.is_directory(folder / entry)) {
            collect_files(store, folder / entry, names);
        } else {
            names.insert(example::to_text(folder / entry));
        }
    }
}

void remove_empty_parents(const jtx::Files::Access& store, fs::path path) {
    while (!(path = path.parent_path()).empty() && store.list(path).empty()) {
        store.remove(path);
    }
}

}  // namespace

Library::Library(const fs::path& folder)
    : index_(manager_.add<jtx::Sqlite>("index", {.path = folder / "index.db"})),
      store_(manager_.add<jtx::Files>("store", {.root = folder / "store"})) {
    manager_.recover();
    // A library from before the first step has the table already.
    jtx::migrate(manager_, index_,
                 {"CREATE TABLE IF NOT EXISTS documents "
                  "(name TEXT PRIMARY KEY, size INTEGER NOT NULL, checksum INTEGER NOT NULL)"});
}

bool Library::add(const fs::path& source, const std::string& name) {
    if (fs::is_directory(source)) {
        throw std::runtime_error(fs::is_symlink(source) ? "it is a link to a folder"
                                                        : "it cannot be listed");
    }
    if (!fs::is_regular_file(source)) {
        throw std::runtime_error(fs::exists(source) ? "it is not a plain file" : "it is missing");
    }
    std::ifstream in(source, std::ios::binary);
    return manager_.run({.propagation = jtx::Propagation::nested}, [&](jtx::Transaction& tx) {
        if (const auto known = list(name); !known.empty()) {
            if (known.front() != measure(name, in)) {
                throw std::runtime_error("another document has the name " + jtx::quote(name));
            }
            return false;
        }
        Document document;
        tx.use(store_).write(to_path(name),
                             [&](std::ostream& out) { document = measure(name, in, &out); });
        tx.use(index_).execute("INSERT INTO documents VALUES (?, ?, ?)", name, document.size,
                               document.checksum);
        return true;
    });
}

std::vector<Document> Library::list(const std::string& name) {
    return manager_.run({.read_only = true}, [&](jtx::Transaction& tx) {
        const auto sql = tx.use(index_);
        const auto select = [&](const std::string& where, const auto&... arguments) {
            return sql.query<std::string, std::int64_t, std::int64_t>(
                "SELECT name, size, checksum FROM documents " + where + " ORDER BY name",
                arguments...);
        };
        std::vector<Document> documents;
        // '0' follows '/', so the range holds all that is in the folder.
        for (const auto& [found, size, checksum] :
             name.empty() ? select("")
                          : select("WHERE name = ? OR name > ? AND name < ?", name, name + "/",
                                   name + "0")) {
            documents.push_back({found, size, checksum});
        }
        return documents;
    });
}

void Library::rename(const std::string& from, const std::string& to) {
    manager_.run([&](jtx::Transaction& tx) {
        if (to.empty() || !list(to).empty() || tx.use(store_).exists(to_path(to))) {
            throw std::runtime_error("the name " + jtx::quote(to) + " is taken");
        }
        for (const auto& document : existing(from)) {
            tx.use(index_).execute("UPDATE documents SET name = ? WHERE name = ?",
                                   to + document.name.substr(from.size()), document.name);
        }
        tx.use(store_).rename(to_path(from), to_path(to));
        remove_empty_parents(tx.use(store_), to_path(from));
    });
}

void Library::remove(const std::string& name) {
    manager_.run([&](jtx::Transaction& tx) {
        for (const auto& document : existing(name)) {
            tx.use(index_).execute("DELETE FROM documents WHERE name = ?", document.name);
        }
        tx.use(store_).remove_all(to_path(name));
        remove_empty_parents(tx.use(store_), to_path(name));
    });
}

std::vector<std::string> Library::verify() {
    // It is not read-only, so that it holds the index's write lock and nothing changes meanwhile.
    return manager_.run([&](jtx::Transaction& tx) {
        const auto documents = list("");
        const auto store = tx.use(store_);
        std::set<std::string> stored;
        collect_files(store, "", stored);

        std::vector<std::string> problems;
        for (const auto& document : documents) {
            Document found;
            if (stored.erase(document.name) == 0) {
                problems.push_back(jtx::quote(document.name) + " is missing from the store");
            } else if (!store.read(to_path(document.name),
                                   [&](std::istream& in) { found = measure(document.name, in); }) ||
                       found != document) {
                problems.push_back(jtx::quote(document.name) + " has changed");
            }
        }
        for (const auto& name : stored) {
            problems.push_back(jtx::quote(name) + " is not in the index");
        }
        return problems;
    });
}

std::vector<Document> Library::existing(const std::string& name) {
    auto documents = list(name);
    if (name.empty() || documents.empty()) {
        throw std::runtime_error("there is no document or folder " + jtx::quote(name));
    }
    return documents;
}
