#include "worker.hpp"

#include <algorithm>
#include <ctime>
#include <fstream>
#include <random>
#include <thread>

namespace jtx::soak {
namespace {

using namespace std::chrono_literals;

thread_local std::minstd_rand dice;

bool one_in(unsigned count) {
    return dice() % count == 0;
}

void pause_up_to(std::chrono::microseconds longest) {
    std::this_thread::sleep_for(longest * (dice() % 1000) / 1000);
}

// Drawing out the steps of a commit makes commits overlap, and lets kills and stops fall inside
// them, at no cost in processor time.
Observer lingering(Signs& signs) {
    return [&signs](const Event& event) {
        if (event.resource.empty()) {
            return;
        }
        signs.steps += event.kind == EventKind::begin ? 0 : 1;
        if (one_in(2)) {
            pause_up_to(8ms);
        }
    };
}

template <class Sql>
void add_row(const Sql& sql, const std::string& id) {
    sql.execute("INSERT INTO orders VALUES ($1)", id);
    if (has_letter(id, 'c')) {
        const auto count = sql.template query_value<int>("SELECT value FROM counter");
        sql.execute("UPDATE counter SET value = $1", count + 1);
    }
}

template <class Sql>
bool has_row(const Sql& sql, const std::string& id) {
    return sql.template query_value<int>("SELECT count(*) FROM orders WHERE id = $1", id) > 0;
}

std::string plus_one(const std::optional<std::string>& count) {
    return std::to_string(std::stoi(count.value_or("0")) + 1);
}

class Worker {
public:
    Worker(const Shop& shop, const Settings& settings, Signs& signs)
        : shop_(shop),
          resources_(settings.has_root ? all_resources : "spr"),
          // Warnings of pending branches are expected here.
          program_(shop, settings,
                   {.on_error = [](const Error&) {}, .observer = lingering(signs)}) {}

    void recover() { program_.manager.recover(); }

    /// Returns whether it has committed.
    bool place_order(const std::string& name, bool uses_all) {
        // Each order uses its resources in another order.
        auto letters = resources_;
        std::ranges::shuffle(letters, dice);
        letters.resize(uses_all ? letters.size() : 1 + dice() % (letters.size() - 1));
        const bool counts = one_in(6);
        const auto id = letters + (counts ? "c-" : "-") + name;
        Mode mode{.isolation = counts ? Isolation::repeatable_read : Isolation::resource_default,
                  .attempts = 3};
        if (one_in(8)) {
            mode.timeout = 1ms * (1 + dice() % 200);
        }
        const bool committed = attempt(mode, id, [&](Transaction& tx) {
            for (const char resource : letters) {
                write(tx, resource, id);
            }
        });
        if (committed) {
            report("committed " + id);
        }
        return committed;
    }

    /// Returns whether it has taken a job.
    bool take_job() {
        std::optional<std::string> job;
        const bool committed = attempt({.attempts = 3}, "job", [&](Transaction& tx) {
            job = tx.use(program_.redis).lpop("jobs");
            if (!job) {
                return;
            }
            if (const auto missing = what_is_missing(tx, *job); !missing.empty()) {
                report("fault the job " + *job + " appeared before its " + missing);
            }
            if (one_in(2)) {
                tx.use(program_.sqlite).execute("INSERT INTO taken VALUES ($1)", *job);
            } else {
                tx.use(program_.postgres).execute("INSERT INTO taken VALUES ($1)", *job);
            }
        });
        if (committed && job) {
            report("taken " + *job);
        }
        return committed && job;
    }

private:
    void write(Transaction& tx, char resource, const std::string& id) const {
        if (resource == 's') {
            add_row(tx.use(program_.sqlite), id);
        } else if (resource == 'p') {
            add_row(tx.use(program_.postgres), id);
        } else if (resource == 'f') {
            const auto files = tx.use(program_.files);
            files.write("orders/" + id, bytes_of(id));
            // All workers append to one list, and move on to the next before it grows long.
            files.append("lists/" + std::to_string(std::time(nullptr) / 20), id + "\n");
            if (has_letter(id, 'c')) {
                files.write("counter", plus_one(files.read("counter")));
            }
        } else {
            const auto redis = tx.use(program_.redis);
            redis.rpush("jobs", id);
            redis.incr("pushed");
            if (has_letter(id, 'c')) {
                redis.set("counter", plus_one(redis.get("counter")));
            }
        }
    }

    // The file is opened by its path, as a program would that hands it to another library.
    std::string what_is_missing(Transaction& tx, const std::string& id) const {
        if (has_letter(id, 'f') && test::read_file(shop_.root / "orders" / id) != bytes_of(id)) {
            return "file";
        }
        if (has_letter(id, 'p') && !has_row(tx.use(program_.postgres), id)) {
            return "row in PostgreSQL";
        }
        if (has_letter(id, 's') && !has_row(tx.use(program_.sqlite), id)) {
            return "row in SQLite";
        }
        return "";
    }

    /// Returns whether the transaction has committed, and reports what its error promises.
    bool attempt(const Mode& mode, const std::string& id,
                 const std::function<void(Transaction&)>& block) {
        try {
            program_.manager.run(mode, block);
            return true;
        } catch (const OutcomeUnknown& error) {
            report("unknown " + id + " " + error.what());
        } catch (const PartialCommit& error) {
            report("fault " + id + " " + error.what());
        } catch (const UsageError& error) {
            report("fault " + id + " " + error.what());
        } catch (const SelfDeadlock& error) {
            report("fault " + id + " " + error.what());
        } catch (const Error& error) {
            report("refused " + id + " " + error.what());
        }
        return false;
    }

    // One short write for each line, so that neither another writer nor a kill can break it.
    void report(std::string line) const {
        std::ranges::replace(line, '\n', ' ');
        std::ofstream(shop_.reports, std::ios::app) << line.substr(0, 500) + "\n";
    }

    const Shop& shop_;
    std::string resources_;
    Program program_;
};

}  // namespace

Program::Program(const Shop& shop, const Settings& settings, JtxTransactionManager::Options options)
    : manager(std::move(options)) {
    auto sqlite_options = settings.sqlite;
    sqlite_options.path = shop.database;
    sqlite_options.lock_timeout = 1s;
    sqlite = manager.add<Sqlite>("sqlite", sqlite_options);
    postgres = manager.add<Postgres>("postgres", {.url = shop.postgres.url(),
                                                  .lock_timeout = 1s,
                                                  .connect_timeout = 2s,
                                                  .command_timeout = 2s,
                                                  .claim_timeout = 2s});
    redis = manager.add<Redis>("redis", {.url = shop.redis.url(),
                                         .lock_timeout = 1s,
                                         .connect_timeout = 2s,
                                         .command_timeout = 2s});
    if (settings.has_root) {
        files = manager.add<Files>("files", {.root = shop.root, .lock_timeout = 1s});
    }
}

void run_worker(const Shop& shop, const Settings& settings, unsigned number, unsigned seed,
                Signs& signs) {
    auto& asked = signs.asked;
    Worker worker(shop, settings, signs);
    // A program that never calls recover() must get on as well.
    if (number % 2 == 0) {
        worker.recover();
    }
    const auto work = [&](std::size_t thread) {
        dice.seed(seed + static_cast<unsigned>(thread) * 7919);
        const auto name = std::to_string(number) + "." + std::to_string(thread) + ".";
        const bool takes_jobs = thread + 1 == asked.size();
        for (unsigned count = 1;; ++count) {
            const bool is_asked = asked[thread];
            const bool committed = takes_jobs ? worker.take_job()
                                              : worker.place_order(name + std::to_string(count),
                                                                   is_asked || one_in(4));
            if (is_asked && committed) {
                asked[thread] = false;
            }
            // Jobs are taken soon, since only a fresh one can be ahead of its file.
            pause_up_to(!takes_jobs ? 700ms : committed ? 20ms : 150ms);
        }
    };
    std::vector<std::jthread> threads;
    threads.reserve(asked.size());
    for (std::size_t thread = 0; thread < asked.size(); ++thread) {
        threads.emplace_back(work, thread);
    }
}

}  // namespace jtx::soak
