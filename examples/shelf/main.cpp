// A document library whose store and index agree, whenever the program is stopped.

#include <algorithm>
#include <csignal>
#include <cstddef>
#include <exception>
#include <filesystem>
#include <iostream>
#include <string>
#include <vector>

#include <CLI/CLI.hpp>

#include "../platform/system.hpp"
#include "library.hpp"

namespace fs = std::filesystem;
using example::to_path;
using example::to_text;

namespace {

enum ExitCode { done = 0, failed = 1, bad_usage = 2, interrupted = 130 };

/// A batch shares the cost of one commit, and is the most work that a kill undoes.
constexpr std::size_t batch_size = 250;

volatile std::sig_atomic_t stop_asked = 0;

/// One spelling for each name: "./a//b/" is "a/b".
fs::path normal(const fs::path& path) {
    return (path / "").lexically_normal().parent_path();
}

std::string normal(const std::string& name) {
    return to_text(normal(to_path(name)));
}

struct Source {
    fs::path path;
    std::string name;
};

/// A folder that cannot be listed, or a link to one, stays in the list, to be reported as skipped.
void find_sources(const Source& source, const fs::path& library, std::vector<Source>& found) {
    std::error_code error;
    const fs::directory_iterator entries(source.path, error);
    if (error) {
        found.push_back(source);
    } else if (!fs::equivalent(source.path, library)) {
        for (const auto& entry : entries) {
            const Source inner{entry.path(),
                               to_text(to_path(source.name) / entry.path().filename())};
            entry.is_symlink() ? found.push_back(inner) : find_sources(inner, library, found);
        }
    }
}

ExitCode add(Library& library, const fs::path& folder, const std::vector<std::string>& paths) {
    std::vector<Source> sources;
    for (const auto& text : paths) {
        const auto path = to_path(text);
        find_sources({path, to_text(normal(fs::absolute(path)).filename())}, folder, sources);
    }
    std::ranges::sort(sources, {}, &Source::name);
    std::signal(SIGINT, [](int /*signal*/) { stop_asked = 1; });

    std::size_t next = 0;
    std::size_t added = 0;
    std::size_t skipped = 0;
    const auto add_or_skip = [&](const Source& source) {
        try {
            added += library.add(source.path, source.name) ? 1U : 0U;
        } catch (const jtx::RolledBack&) {
            throw;  // The whole batch is lost, not this file alone.
        } catch (const std::exception& error) {
            std::cerr << "skipped " << jtx::quote(to_text(source.path)) << ": " << error.what()
                      << '\n';
            ++skipped;
        }
    };
    while (next < sources.size() && stop_asked == 0) {
        const auto end = std::min(next + batch_size, sources.size());
        library.together([&] {
            for (; next < end && stop_asked == 0; ++next) {
                add_or_skip(sources[next]);
            }
        });
        if (sources.size() > batch_size) {
            std::cerr << next << '/' << sources.size()
                      << (example::errors_go_to_a_terminal() ? '\r' : '\n');
        }
    }
    std::cout << added << " added, " << next - added - skipped << " already there, " << skipped
              << " skipped\n";
    return next < sources.size() ? interrupted : (skipped > 0 ? failed : done);
}

ExitCode verify(Library& library) {
    const auto problems = library.verify();
    for (const auto& problem : problems) {
        std::cout << problem << '\n';
    }
    std::cout << "the store and the index " << (problems.empty() ? "agree\n" : "disagree\n");
    return problems.empty() ? done : failed;
}

}  // namespace

int main(int argc, char** argv) {
    example::use_utf8(argc, argv);
    std::string folder = "shelf-library";
    std::vector<std::string> paths;
    std::string name;
    std::string new_name;

    CLI::App app("A library of documents: files in a store, and their index in SQLite.", "shelf");
    app.allow_windows_style_options(false);
    app.add_option("-l,--library", folder, "The library's folder")->capture_default_str();
    app.require_subcommand(1)->fallthrough();
    auto* adding = app.add_subcommand("add", "Copy in files or whole folders");
    adding->add_option("paths", paths)->required();
    auto* listing = app.add_subcommand("list", "Print the size and name of each document");
    listing->add_option("name", name, "Only this document or folder");
    auto* renaming = app.add_subcommand("rename", "Rename a document or a folder");
    renaming->add_option("name", name)->required();
    renaming->add_option("new-name", new_name)->required();
    auto* removing = app.add_subcommand("remove", "Remove a document or a folder");
    removing->add_option("name", name)->required();
    auto* verifying = app.add_subcommand("verify", "Compare the store with the index");

    try {
        app.parse(argc, argv);
        Library library(to_path(folder));
        if (*adding) {
            return add(library, to_path(folder), paths);
        }
        if (*verifying) {
            return verify(library);
        }
        if (*renaming) {
            library.rename(normal(name), normal(new_name));
        } else if (*removing) {
            library.remove(normal(name));
        } else {
            for (const auto& document : library.list(normal(name))) {
                std::cout << document.size << '\t' << document.name << '\n';
            }
        }
        return done;
    } catch (const CLI::ParseError& error) {
        return app.exit(error) == 0 ? done : bad_usage;
    } catch (const std::exception& error) {
        std::cerr << "shelf: " << error.what() << '\n';
        return failed;
    }
}
