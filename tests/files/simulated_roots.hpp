#pragma once

#include <functional>
#include <string>
#include <vector>

#include "files_support.hpp"
#include "simulated_disk.hpp"

namespace jtx::test {

class SimulatedFiles : public Files {
public:
    struct Options {
        std::string root;
        SimulatedDisk* disk;
    };
    explicit SimulatedFiles(const Options& options) : Files({options.root}, *options.disk) {}
};

/// A program with two roots. Where it writes both, one decides and the other prepares.
struct TwoRoots {
    explicit TwoRoots(SimulatedDisk& disk)
        : a(manager.add<SimulatedFiles>("a", {"/data/a", &disk})),
          b(manager.add<SimulatedFiles>("b", {"/data/b", &disk})) {}

    Outcome commit(const std::function<void(Docs, Docs)>& body) {
        auto tx = manager.request();
        body(tx.use(a), tx.use(b));
        return tx.commit();
    }

    std::vector<std::string> errors;
    Manager manager{errors};
    Handle<SimulatedFiles> a;
    Handle<SimulatedFiles> b;
};

using Work = std::function<void(Docs, Docs)>;

inline void add_entries(const DiskImage& image, DiskImage::Id folder, const std::string& path,
                        Tree& tree) {
    for (const auto& [name, id] : image.inodes.at(folder).seen.entries) {
        const auto& inode = image.inodes.at(id);
        const std::string inner = files::join(path, name);
        if (name != ".jtx") {
            tree[inner] = inode.kind == files::Kind::folder
                              ? "/"
                              : std::to_string(inode.seen.mode) + " " + inode.seen.bytes;
            add_entries(image, id, inner, tree);
        }
    }
}

/// What is under the two roots, or under their staging folders.
inline Tree contents(const DiskImage& image, const std::string& below = "") {
    Tree tree;
    for (const std::string& root : {"/data/a" + below, "/data/b" + below}) {
        if (const auto id = image.find(root)) {
            add_entries(image, id, root, tree);
        }
    }
    return tree;
}

inline DiskImage empty_disk() {
    return {};
}

inline DiskImage used_disk() {
    SimulatedDisk disk;
    TwoRoots(disk).commit([](const Docs& a, const Docs& b) {
        for (const Docs& docs : {a, b}) {
            for (const char* path : {"one", "two", "tree/leaf", "tree/deep/leaf", "other/leaf"}) {
                docs.write(path, std::string("old ") + path);
            }
        }
    });
    disk.set_attributes("/data/a/one", {.mode = 0640});
    disk.make_link("/data/a/tree/link", "leaf");
    return disk.image.after_power_loss(1, 1, 0);
}

inline DiskImage windows_disk() {
    DiskImage image = used_disk();
    image.like_windows = true;
    return image;
}

inline void rearrange(const Docs& docs) {
    docs.rename("tree/deep/leaf", "saved");
    docs.rename("tree", "moved");
    docs.write("moved/leaf", "new leaf");
    docs.rename("one", "swap");
    docs.rename("two", "one");
    docs.rename("swap", "two");
    docs.remove_all("other");
    docs.write("other", "a file now");
}

/// Writes two files, so that the commit has a record.
inline Work writing(const std::string& bytes) {
    return [bytes](const Docs& a, const Docs&) {
        a.write("one", bytes);
        a.write("tree/x", bytes);
    };
}

/// A program on a simulated disk.
class Simulated : public testing::Test {
protected:
    static void write_both(const Docs& a, const Docs& b) {
        a.write("one", "both");
        b.write("one", "both");
    }

    int syncs_of(const Work& work) {
        int syncs = 0;
        disk.before = [&](std::string_view operation, const std::string&) {
            syncs += operation == "sync" ? 1 : 0;
            return 0;
        };
        program.commit(work);
        disk.before = nullptr;
        return syncs;
    }

    void fail_renames_to(const std::string& target, int times) {
        disk.before = [target, times](std::string_view operation, const std::string& path) mutable {
            return operation == "rename" && path == target && times-- > 0 ? EIO : 0;
        };
    }

    std::string bytes_of(const std::string& path) {
        return disk.image.inodes.at(disk.image.find(path)).seen.bytes;
    }

    SimulatedDisk disk{used_disk()};
    TwoRoots program{disk};
};

}  // namespace jtx::test
