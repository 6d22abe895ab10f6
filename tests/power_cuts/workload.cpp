#include "workload.hpp"

#include <array>
#include <random>
#include <sstream>

#include "support/temp_dir.hpp"

namespace jtx::power {
namespace {

using Kind = Operation::Kind;

const std::string shared_folder = "shared";

std::string name_of(int writer) {
    return "w" + std::to_string(writer);
}

// A file is a row of pieces, one for each write or append. A piece starts with a line that gives
// its label and its size, and the rest repeats that line.
std::string piece(const std::string& label, std::size_t size) {
    const auto line = label + " " + std::to_string(size) + "\n";
    std::string bytes = line;
    while (bytes.size() < size) {
        bytes += bytes;
    }
    bytes.resize(std::max(size, line.size()));
    return bytes;
}

std::string describe(std::string_view bytes) {
    std::string description;
    do {
        std::string label;
        std::size_t size = 0;
        std::istringstream(std::string(bytes.substr(0, 40))) >> label >> size;
        const auto whole = piece(label, std::min(size, bytes.size()));
        if (!bytes.starts_with(whole)) {
            return torn;
        }
        description += "[" + label + ", " + std::to_string(whole.size()) + " bytes]";
        bytes.remove_prefix(whole.size());
    } while (!bytes.empty());
    return description;
}

}  // namespace

class History::Dice {
public:
    Dice(unsigned seed, int writer, int commit) {
        std::seed_seq seeds{seed, static_cast<unsigned>(writer), static_cast<unsigned>(commit)};
        random_.seed(seeds);
    }

    std::size_t below(std::size_t limit) { return random_() % limit; }
    template <class List>
    auto one_of(const List& list) {
        return list[below(list.size())];
    }

private:
    std::minstd_rand random_;
};

History::History(unsigned seed, int writer, Entries entries)
    : seed_(seed), writer_(writer), which_entries_(entries) {}

const Commit& History::advance() {
    latest_ = {.number = latest_.number + 1};
    Dice dice(seed_, writer_, latest_.number);
    // jtx commits a change to a single file by a shorter way, so those are frequent.
    const bool on_one_file = dice.below(3) == 0;
    latest_.adds_entry = which_entries_ != Entries::none && dice.below(on_one_file ? 2 : 5) != 0;
    const bool entry_alone =
        latest_.adds_entry && which_entries_ == Entries::with_files_or_alone && dice.below(6) == 0;
    if (latest_.adds_entry) {
        entries_.push_back(latest_.number);
    }
    const auto count = entry_alone ? 0 : on_one_file ? 1 : 2 + dice.below(4);
    while (latest_.operations.size() < count) {
        auto operation = choose(dice, on_one_file);
        apply(operation);
        latest_.operations.push_back(std::move(operation));
    }
    return latest_;
}

void History::advance_to(int number) {
    while (latest_.number < number) {
        advance();
    }
}

// There are few names, so that commits often replace, move and remove what recent ones wrote.
Operation History::choose(Dice& dice, bool on_one_file) const {
    const auto own = name_of(writer_);
    const auto any_folder = [&] { return own + "/d" + std::to_string(dice.below(3)); };
    const auto any_file = [&] {
        const std::array places{shared_folder + "/" + own + "-", own + "/", any_folder() + "/",
                                any_folder() + "/", any_folder() + "/inner/"};
        const auto place = dice.one_of(places);
        return place + "f" + std::to_string(dice.below(2));
    };
    const auto any_bytes = [&] {
        const std::size_t limit = dice.one_of(
            std::array<std::size_t, 8>{100, 100, 1500, 1500, 5000, 5000, 40'000, 300'000});
        const auto label =
            std::to_string(latest_.number) + "." + std::to_string(latest_.operations.size());
        return piece(label, 20 + dice.below(limit));
    };
    std::vector<std::string> files;
    for (const auto& [path, description] : tree_) {
        if (description != a_folder) {
            files.push_back(path);
        }
    }

    const auto choice = files.empty() ? 0 : dice.below(on_one_file ? 12 : 14);
    if (choice < 6) {
        return {Kind::write, any_file(), any_bytes()};
    }
    const auto file = dice.one_of(files);
    if (choice < 8) {
        return {Kind::append, file, any_bytes()};
    }
    if (const auto to = any_file(); choice < 10 && to != file) {
        return {Kind::rename, file, to};
    }
    if (const auto folder = any_folder(); choice >= 12 && tree_.contains(folder)) {
        const auto to = any_folder();
        return tree_.contains(to) ? Operation{Kind::remove_all, folder}
                                  : Operation{Kind::rename, folder, to};
    }
    return {Kind::remove, file};
}

void History::apply(const Operation& operation) {
    const auto& [kind, path, argument] = operation;
    const auto put = [&](const std::string& target, const std::string& description) {
        tree_[target] = description;
        for (auto end = target.find('/'); end != std::string::npos;
             end = target.find('/', end + 1)) {
            tree_[target.substr(0, end)] = a_folder;
        }
        tree_.erase(shared_folder);
    };
    if (kind == Kind::write || kind == Kind::append) {
        put(path, (kind == Kind::append ? tree_[path] : "") + describe(argument));
        return;
    }
    for (const auto& [inner, description] : Tree(tree_)) {
        if (inner == path || inner.starts_with(path + "/")) {
            tree_.erase(inner);
            if (kind == Kind::rename) {
                put(argument + inner.substr(path.size()), description);
            }
        }
    }
}

Tree read_tree(const std::filesystem::path& root, int writer) {
    Tree tree;
    if (!exists(root)) {
        return tree;
    }
    const auto own = name_of(writer);
    const auto own_in_shared = shared_folder + "/" + own;
    for (const auto& entry : std::filesystem::recursive_directory_iterator(root)) {
        const auto path = entry.path().lexically_relative(root).string();
        if (path.starts_with(own) || path.starts_with(own_in_shared)) {
            tree[path] = entry.is_directory() ? a_folder : describe(test::read_file(entry).value());
        }
    }
    return tree;
}

std::string differences(const Tree& found, const Tree& wanted) {
    const auto at = [](const Tree& tree, const std::string& path) {
        return tree.contains(path) ? tree.at(path) : "missing";
    };
    auto all = found;
    all.insert(wanted.begin(), wanted.end());
    std::ostringstream lines;
    for (const auto& [path, description] : all) {
        if (at(found, path) != at(wanted, path)) {
            lines << "\n    " << path << " is " << at(found, path) << ", not " << at(wanted, path);
        }
    }
    return lines.str();
}

std::string to_string(const Commit& commit) {
    constexpr std::array names{"write", "append", "rename", "remove", "remove_all"};
    std::ostringstream text;
    text << "commit " << commit.number << ":" << (commit.adds_entry ? " entry;" : "");
    for (const auto& [kind, path, argument] : commit.operations) {
        text << ' ' << names.at(static_cast<std::size_t>(kind)) << ' ' << path;
        if (!argument.empty()) {
            text << ' ' << (kind == Kind::rename ? argument : describe(argument));
        }
        text << ';';
    }
    return text.str();
}

}  // namespace jtx::power
