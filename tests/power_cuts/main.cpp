// Cuts the power under a program that commits, starts the file system again, recovers, and compares
// what is stored with what was acknowledged. run.sh starts it.
//
// Usage: jtx_power_cuts FILE_SYSTEM CUTS SEED
// It exits with 0 if jtx was right after every cut, and both programs by hand were caught.

#include <array>
#include <atomic>
#include <future>
#include <iostream>
#include <random>

#include <sys/mman.h>

#include "disk.hpp"
#include "programs.hpp"
#include "support/child_process.hpp"
#include "together/crash_points.hpp"

namespace jtx::power {
namespace {

constexpr int most_writers = 3;
/// How many cuts fall on one file system before the next setup gets an empty one.
constexpr int cuts_in_a_row = 10;

/// What the child processes tell this one. It is in memory that they share, so no cut touches it.
struct Progress {
    /// For each writer, the latest commit that must be stored: it returned while the power was on,
    /// or a recovery has shown it.
    std::array<std::atomic<int>, most_writers> acknowledged;
    /// Whether the writing process got through its recovery while the power was on.
    std::atomic<bool> recovered;
    /// Whether the latest check found the files changed by recovery.
    std::atomic<bool> repaired;
    std::array<char, 8000> fault;
};

struct Tally {
    int cuts = 0;
    int in_recovery = 0;
    int repaired = 0;
    int commits = 0;
    std::vector<std::string> faults;
};

/// Cuts that follow each other on one file system, each on what the one before has left.
class Series {
public:
    Series(const Disk& disk, Progress& progress, Setup setup, int writers, unsigned seed)
        : disk_(disk),
          progress_(*new(&progress) Progress{}),
          setup_(std::move(setup)),
          writers_(writers),
          seed_(seed),
          random_(seed) {}

    /// Ends early at a fault, since that would spoil the later cuts.
    void run(int cuts, Tally& tally) {
        disk_.start_empty();
        bool aim_at_recovery = false;
        for (int cut = 1; cut <= cuts; ++cut) {
            const auto how = cut_power(aim_at_recovery);
            ++tally.cuts;
            tally.in_recovery += aim_at_recovery && !progress_.recovered ? 1 : 0;
            disk_.start_after_cut();
            if (!has_fault()) {
                in_child([&] { check(); });
            }
            if (has_fault()) {
                tally.faults.push_back(setup_.name + ", " + std::to_string(writers_) +
                                       " writers, cut " + std::to_string(cut) + " (" + how +
                                       "): " + progress_.fault.data());
                break;
            }
            tally.repaired += progress_.repaired ? 1 : 0;
            // Undoing the check's recovery leaves that work to the next writing process.
            aim_at_recovery = progress_.repaired && below(3) != 0;
            if (aim_at_recovery) {
                disk_.start_after_cut();
            }
        }
        for (const auto& commits : progress_.acknowledged) {
            tally.commits += commits;
        }
    }

private:
    /// Runs a writing process and cuts the power. Returns how, for a fault's report.
    std::string cut_power(bool aim_at_recovery) {
        // Most runs are short. The long ones reach what jtx does only now and then.
        const unsigned length = aim_at_recovery ? 1 : below(12) == 0 ? 100 : 1 + below(10);
        const auto any_crash_point = [&] { return 1 + below(12 * length); };
        std::string how;
        if (!aim_at_recovery && setup_.kind == Setup::Kind::jtx && below(4) == 0) {
            // The next process finds changes in the kernel's cache that may not be durable.
            write(any_crash_point(), length);
            how = "a kill and a restart, then ";
            aim_at_recovery = below(2) == 0;
        }
        if (below(2) == 0) {
            disk_.cut_power_after(below(aim_at_recovery ? 16 : 16 * length), any_seed());
            write(0, length);
            how += "between two requests to the disk";
        } else {
            write(aim_at_recovery ? 1 + below(12) : any_crash_point(), length);
            how += "before a system call";
            if (below(2) == 0) {
                disk_.sync_another_file();
                how += ", with another file synced";
            }
        }
        disk_.cut_power_after(0, any_seed());
        return how;
    }

    /// Recovers, and commits until the crash point (0 for none), the cut, or its own end.
    void write(unsigned crash_point, unsigned length) {
        if (has_fault()) {
            return;
        }
        progress_.recovered = false;
        const unsigned commits_until_close = 1 + below(2 * length + 4);
        in_child([&] {
            test::crash_at_point(static_cast<int>(crash_point));
            auto program = start(setup_, disk_.mount_point());
            program->recover();
            stop_without_power();
            progress_.recovered = true;
            std::vector<History> histories;
            histories.reserve(most_writers);
            for (int writer = 0; writer < writers_; ++writer) {
                histories.push_back(take_up(writer));
            }
            for (int session = 0; session < 2; ++session) {
                commit_side_by_side(*program, histories, commits_until_close);
                program->close();
                program = start(setup_, disk_.mount_point());
            }
        });
    }

    /// The history from which a writer goes on. A commit that was killed before it returned may be
    /// there, and is then not known to be durable, unless it had to go through recovery.
    History take_up(int writer) {
        auto history = find_stored(writer);
        if (history.latest().number != acknowledged(writer)) {
            if (history.latest().operations.size() + (history.latest().adds_entry ? 1 : 0) == 1) {
                disk_.sync_everything();
            }
            acknowledge(writer, history);
        }
        return history;
    }

    /// The third writer has a manager of its own, which opens and closes while the others commit.
    void commit_side_by_side(Program& shared, std::vector<History>& histories, unsigned commits) {
        const auto commit = [&](int writer) {
            auto& history = histories[static_cast<std::size_t>(writer)];
            const auto own = writer == 2 ? start(setup_, disk_.mount_point()) : nullptr;
            for (unsigned count = 0; count < commits; ++count) {
                (own ? *own : shared).commit(writer, history.advance());
                acknowledge(writer, history);
            }
            if (own) {
                own->close();
            }
        };
        std::vector<std::future<void>> others;
        for (int writer = 1; writer < writers_; ++writer) {
            others.push_back(std::async(std::launch::async, commit, writer));
        }
        commit(0);  // Only this thread has a crash point.
        for (auto& other : others) {
            other.get();
        }
    }

    void check() {
        const auto root = disk_.mount_point() / "files";
        std::vector<Tree> before;
        for (int writer = 0; writer < writers_; ++writer) {
            for (const auto& [path, description] : before.emplace_back(read_tree(root, writer))) {
                if (description == torn) {
                    throw std::runtime_error(path + " is torn before recovery" + recent(writer));
                }
            }
        }
        const auto program = start(setup_, disk_.mount_point());
        program->recover();
        progress_.repaired = false;
        for (int writer = 0; writer < writers_; ++writer) {
            const auto history = find_stored(writer);
            acknowledge(writer, history);
            if (history.tree() != before[static_cast<std::size_t>(writer)]) {
                progress_.repaired = true;
            }
        }
        program->close();
        for (const auto* name : {"files/.jtx/stage", "files/.jtx/kept", "journal/.jtx/stage"}) {
            if (const auto path = disk_.mount_point() / name; exists(path) && !is_empty(path)) {
                throw std::runtime_error(std::string("recovery left something in ") + name);
            }
        }
    }

    /// The writer's history up to the commit that is stored. Throws unless that is the latest one
    /// that was acknowledged, or the one after it.
    [[nodiscard]] History find_stored(int writer) const {
        const auto tree = read_tree(disk_.mount_point() / "files", writer);
        const auto entries = read_entries(setup_, disk_.mount_point(), writer);
        History history(seed_, writer, setup_.entries());
        std::string fault = "writer " + std::to_string(writer) + "'s data is wrong";
        for (const int number : {acknowledged(writer) + 0, acknowledged(writer) + 1}) {
            history.advance_to(number);
            if (history.tree() == tree && history.entries() == entries) {
                return history;
            }
            fault += "\n  against commit " + std::to_string(number) + ":";
            fault += differences(tree, history.tree());
            fault += history.entries() == entries ? "" : "\n    the journal differs";
        }
        throw std::runtime_error(fault + recent(writer));
    }

    [[nodiscard]] std::string recent(int writer) const {
        History history(seed_, writer, setup_.entries());
        history.advance_to(acknowledged(writer) - 4);
        std::string lines = "\n  the latest commits, of which the last was not acknowledged:";
        while (history.latest().number <= acknowledged(writer)) {
            lines += "\n    " + to_string(history.advance());
        }
        return lines;
    }

    [[nodiscard]] std::atomic<int>& acknowledged(int writer) const {
        return progress_.acknowledged.at(static_cast<std::size_t>(writer));
    }
    void acknowledge(int writer, const History& history) const {
        stop_without_power();
        acknowledged(writer) = history.latest().number;
    }
    void stop_without_power() const {
        if (!disk_.has_power()) {
            test::crash();
        }
    }

    /// Runs `work` in a process of its own. What it throws is a fault, and so is a crash that the
    /// rig did not cause.
    void in_child(const std::function<void()>& work) {
        const auto record = [&](const std::string& fault) {
            fault.copy(progress_.fault.data(), progress_.fault.size() - 1);
        };
        const int result = test::ChildProcess([&] {
                               try {
                                   work();
                               } catch (const std::exception& error) {
                                   record(error.what());
                               }
                           }).wait();
        if (result != 0 && result != test::ChildProcess::killed) {
            record("the program ended with status " + std::to_string(result));
        }
    }

    [[nodiscard]] bool has_fault() const { return progress_.fault.front() != '\0'; }
    unsigned any_seed() { return static_cast<unsigned>(random_()); }
    unsigned below(unsigned limit) { return any_seed() % limit; }

    const Disk& disk_;
    Progress& progress_;
    Setup setup_;
    int writers_;
    unsigned seed_;
    std::mt19937 random_;
};

Progress& shared_progress() {
    void* memory = ::mmap(nullptr, sizeof(Progress), PROT_READ | PROT_WRITE,
                          MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED) {
        throw std::bad_alloc();
    }
    return *new (memory) Progress{};
}

bool run_all(const std::string& file_system, int cuts, unsigned seed) {
    const Disk disk(file_system);
    auto& progress = shared_progress();
    std::mt19937 seeds(seed);
    const auto run_series = [&](const Setup& setup, int writers, int count, Tally& tally) {
        Series(disk, progress, setup, writers, static_cast<unsigned>(seeds())).run(count, tally);
    };

    // A rig that does not catch these two proves nothing about jtx.
    bool controls_caught = true;
    for (const auto& control : {Setup{"by hand without syncs", Setup::Kind::unsynced_by_hand},
                                Setup{"by hand with syncs", Setup::Kind::synced_by_hand}}) {
        Tally tally;
        int caught = 0;
        for (int series = 0; series < 25; ++series) {
            run_series(control, 1, 1, tally);
        }
        for (const auto& fault : tally.faults) {
            // Any other fault would be a bug in the control.
            if (fault.find("data is wrong") != fault.npos || fault.find(torn) != fault.npos) {
                ++caught;
            }
        }
        std::cout << file_system << ", " << control.name << ": wrong after " << caught << " of "
                  << tally.cuts << " cuts" << (caught == 0 ? ", SO THE RIG IS BLIND\n" : "\n");
        controls_caught = controls_caught && caught > 0;
    }

    Tally tally;
    const auto setups = setups_of_jtx();
    for (std::size_t series = 0; tally.cuts < cuts; ++series) {
        const int writers = series / setups.size() % 2 == 0 ? 1 : most_writers;
        const auto known = tally.faults.size();
        run_series(setups[series % setups.size()], writers,
                   std::min(cuts_in_a_row, cuts - tally.cuts), tally);
        if (tally.faults.size() > known) {
            std::cout << file_system << ", " << tally.faults.back() << '\n' << std::flush;
        }
    }
    std::cout << file_system << ", jtx: wrong after " << tally.faults.size() << " of " << tally.cuts
              << " cuts (" << tally.in_recovery << " fell in a recovery, " << tally.repaired
              << " left files to repair, " << tally.commits << " commits)\n";
    return controls_caught && tally.faults.empty();
}

}  // namespace
}  // namespace jtx::power

int main(int count, char** arguments) try {
    if (count != 4) {
        std::cerr << "Usage: jtx_power_cuts FILE_SYSTEM CUTS SEED\n";
        return 2;
    }
    const auto seed = static_cast<unsigned>(std::stoul(arguments[3]));
    return jtx::power::run_all(arguments[1], std::stoi(arguments[2]), seed) ? 0 : 1;
} catch (const std::exception& error) {
    std::cerr << "The power cuts cannot go on: " << error.what() << '\n';
    return 2;
}
