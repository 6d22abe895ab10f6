#pragma once

#include <filesystem>
#include <map>
#include <string>
#include <vector>

// What the writers commit, and what must be stored after each commit.
//
// A writer is one thread. It has paths of its own, in folders of its own and in one that all
// writers share. Its commits are numbered from 1, and follow from a seed. Beside its files, a
// commit may add an entry to a journal, which is a table or a second root.

namespace jtx::power {

/// Maps each path to a short description of its bytes, or to `a_folder`.
using Tree = std::map<std::string, std::string>;
inline const std::string a_folder = "a folder";
/// Describes a file that no write or append has produced.
inline const std::string torn = "torn";

struct Operation {
    enum class Kind { write, append, rename, remove, remove_all };

    Kind kind;
    std::string path;
    /// The bytes to write or append, or the new path.
    std::string argument{};
};

struct Commit {
    int number = 0;
    std::vector<Operation> operations{};
    bool adds_entry = false;
};

/// Which commits have an entry in the journal.
enum class Entries { none, with_files, with_files_or_alone };

/// One writer's commits, and what they add up to.
class History {
public:
    History(unsigned seed, int writer, Entries entries);

    /// Makes up the next commit, and counts it as done.
    const Commit& advance();
    void advance_to(int number);

    [[nodiscard]] const Commit& latest() const { return latest_; }
    [[nodiscard]] const Tree& tree() const { return tree_; }
    /// The numbers of the commits that have an entry.
    [[nodiscard]] const std::vector<int>& entries() const { return entries_; }

private:
    class Dice;
    Operation choose(Dice& dice, bool on_one_file) const;
    void apply(const Operation& operation);

    unsigned seed_;
    int writer_;
    Entries which_entries_;
    Commit latest_;
    Tree tree_;
    std::vector<int> entries_;
};

/// Reads a writer's files and folders without jtx.
Tree read_tree(const std::filesystem::path& root, int writer);

/// One line for each path at which the two differ.
std::string differences(const Tree& found, const Tree& wanted);
std::string to_string(const Commit& commit);

}  // namespace jtx::power
