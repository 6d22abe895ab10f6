// Random programs run on real resources in step with a model. Each round is a child process, which
// may be killed or meet an I/O error. JTX_SEED repeats a run; JTX_ROUNDS sets its length.

#include <cstring>
#include <random>

#include <gmock/gmock.h>
#include <sys/mman.h>
#include <unistd.h>

#include <jtx/redis.hpp>

#include "crash_points.hpp"
#include "sites.hpp"
#include "support/fake_resource.hpp"

namespace jtx::test {
namespace {

// Keyed by "site key".
using State = std::map<std::string, std::string>;
using Writes = std::map<std::string, std::optional<std::string>>;

std::string text_of(const State& state) {
    std::string text;
    for (const auto& [key, value] : state) {
        text.append(key).append("=").append(value).append("\n");
    }
    return text;
}

State with(State state, const Writes& writes) {
    for (const auto& [key, value] : writes) {
        value ? void(state[key] = *value) : void(state.erase(key));
    }
    return state;
}

// The two states that the resources may be in if the child dies now. It lies in shared memory.
struct Allowed {
    void set(const State& before, const State& after) {
        std::strcpy(texts[0].data(), text_of(before).c_str());
        std::strcpy(texts[1].data(), text_of(after).c_str());
    }
    std::array<std::array<char, 1 << 16>, 2> texts;
};

[[noreturn]] void end_round() {
    std::fflush(nullptr);
    _exit(testing::Test::HasFailure() ? 1 : 0);
}

enum class Ending { returned, thrown, rolled_back, refused, rejected };

// A physical transaction, or a stretch without one.
struct Model {
    // What a savepoint restores.
    struct Work {
        Writes writes{};
        std::vector<int> hooks{};
        bool marked = false;
        bool hook_throws = false;
        bool redis_rejects = false;
    };

    bool transactional;
    /// Each depth has keys of its own, so that a thread never conflicts with itself.
    int depth;
    bool sqlite_is_held_outside;
    bool holds_sqlite = false;
    Work work{};
};

class Program {
public:
    Program(const Mix& mix, JtxTransactionManager& manager, State state, Allowed& allowed,
            unsigned seed)
        : mix_(mix),
          manager_(manager),
          state_(std::move(state)),
          allowed_(allowed),
          random_(seed) {}

    void run_block(Model* outer, int nesting) {
        const auto propagation = static_cast<Propagation>(roll(7));
        const bool inside = outer != nullptr && outer->transactional;
        const bool savepoint = inside && propagation == Propagation::nested;
        const bool opens = propagation == Propagation::requires_new ||
                           (!inside && (propagation == Propagation::required ||
                                        propagation == Propagation::nested));
        const bool joins =
            !opens && outer != nullptr && !(inside && propagation == Propagation::not_supported);
        Model own{opens, outer != nullptr ? outer->depth + 1 : 0,
                  outer != nullptr && (outer->holds_sqlite || outer->sqlite_is_held_outside)};
        auto& model = joins ? *outer : own;
        const auto before = model.work;

        auto expected = Ending::returned;
        bool keeps = false;
        if (propagation == (inside ? Propagation::never : Propagation::mandatory)) {
            expected = Ending::refused;
        } else if (savepoint && before.marked) {
            expected = Ending::rolled_back;
        }
        const bool enters = expected == Ending::returned;
        const auto block = [&](Transaction& tx) {
            EXPECT_TRUE(enters);
            EXPECT_EQ(tx.is_new(), opens);
            const auto asked = run_steps(tx, model, nesting);
            if (roll(6) == 0) {
                expected = Ending::thrown;
                throw Mishap();
            }
            if (!asked && (opens || savepoint)) {
                expected = ending_of(model.work, opens);
            }
            keeps = !asked && expected == Ending::returned;
            if (opens && keeps) {
                allowed_.set(state_, with(state_, model.work.writes));
            }
        };
        const auto ending = ending_by_jtx({propagation}, block);
        ASSERT_EQ(ending, expected) << to_string(propagation);

        if (opens) {
            commit(keeps ? model.work.writes : Writes());
            EXPECT_EQ(std::exchange(hooks_run_, {}), keeps ? model.work.hooks : std::vector<int>());
        } else if (savepoint && !keeps) {
            model.work = before;
        } else if (enters && model.transactional && !keeps) {
            model.work.marked = true;
        }
    }

    /// Ends the round at the first error that the model does not expect.
    bool expects_io_error = false;

private:
    unsigned roll(std::size_t sides) { return static_cast<unsigned>(random_() % sides); }

    static Ending ending_of(const Model::Work& work, bool commits) {
        if (work.marked) {
            return Ending::rolled_back;
        }
        if (commits && work.hook_throws) {
            return Ending::thrown;
        }
        return commits && work.redis_rejects ? Ending::rejected : Ending::returned;
    }

    Ending ending_by_jtx(const Mode& mode, const std::function<void(Transaction&)>& block) {
        try {
            manager_.run(mode, block);
            return Ending::returned;
        } catch (const Mishap&) {
            return Ending::thrown;
        } catch (const PropagationError&) {
            return Ending::refused;
        } catch (const Error& error) {
            const auto* marked = dynamic_cast<const RolledBack*>(&error);
            if (marked != nullptr && !marked->marked_by().starts_with("resource")) {
                return Ending::rolled_back;
            }
            if (const auto* refusal = dynamic_cast<const ResourceError*>(&error);
                refusal != nullptr && refusal->code_name() == "WRONGTYPE") {
                return Ending::rejected;
            }
            EXPECT_TRUE(expects_io_error) << error.what();
            end_round();
        }
    }

    // Returns whether the block asked for a rollback.
    bool run_steps(Transaction& tx, Model& model, int nesting) {
        bool asked = false;
        for (auto steps = roll(7); steps > 0; --steps) {
            const auto choice = roll(40);
            if (choice < 26) {
                operate(tx, model, *mix_.used[roll(mix_.used.size())]);
            } else if (choice < 34 && nesting < 4) {
                run_block(&model, nesting + 1);
            } else if (!model.transactional) {
                EXPECT_EQ(tx.status(), Status::no_transaction);
            } else if (choice < 37) {
                tx.after_commit([this, hook = ++count_] { hooks_run_.push_back(hook); });
                model.work.hooks.push_back(count_);
            } else if (choice == 37) {
                tx.set_rollback_only();
                asked = model.work.marked = true;
            } else if (choice == 38) {
                tx.before_commit([] { throw Mishap(); });
                model.work.hook_throws = true;
            } else if (!model.work.marked) {
                tx.use(manager_.find<Redis>("redis2")).rpush("text", "no list");
                model.work.redis_rejects = true;
            }
        }
        return asked;
    }

    void operate(Transaction& tx, Model& model, Site& site) {
        const auto key = std::to_string(model.depth) + "/" + std::to_string(roll(3));
        const auto entry = site.name + " " + key;
        const bool is_sqlite = site.name.starts_with("sqlite");
        if (model.work.marked) {
            EXPECT_THROW(site.set(tx, key, "x"), RolledBack);
            return;
        }
        if (is_sqlite && model.sqlite_is_held_outside) {
            EXPECT_TRUE(expects_io_error || deadlocks([&] { site.set(tx, key, "x"); }));
            return;
        }
        model.holds_sqlite |= is_sqlite && model.transactional;
        const auto seen = with(state_, model.work.writes);
        const auto old = seen.contains(entry) ? std::optional(seen.at(entry)) : std::nullopt;
        const auto text = std::to_string(++count_);
        const auto write = [&](const std::optional<std::string>& value, const auto& operation) {
            const Writes change{{entry, value}};
            if (model.transactional) {
                operation();
                model.work.writes[entry] = value;
            } else {
                allowed_.set(state_, with(state_, change));
                operation();
                commit(change);
            }
        };
        if (const auto choice = roll(6); choice < 2) {
            EXPECT_EQ(site.get(tx, key), old) << entry;
        } else if (choice == 2) {
            write(std::nullopt, [&] { site.erase(tx, key); });
        } else if (choice == 3) {
            write(text, [&] { site.set(tx, key, text); });
        } else {
            write(old.value_or("") + text, [&] { site.append(tx, key, text); });
        }
    }

    static bool deadlocks(const std::function<void()>& operation) {
        try {
            operation();
            return false;
        } catch (const SelfDeadlock&) {
            return true;
        }
    }

    void commit(const Writes& writes) {
        state_ = with(state_, writes);
        allowed_.set(state_, state_);
    }

    const Mix& mix_;
    JtxTransactionManager& manager_;
    State state_;
    Allowed& allowed_;
    std::mt19937 random_;
    int count_ = 0;
    std::vector<int> hooks_run_;
};

State state_of(const Mix& mix) {
    State state;
    for (const auto* site : mix.used) {
        for (const auto& [key, value] : site->contents()) {
            state[site->name + " " + key] = value;
        }
    }
    return state;
}

TEST(Property, RandomProgramsAgreeWithAModel) {
    const auto seed = from_environment("JTX_SEED", std::random_device{}());
    SCOPED_TRACE("JTX_SEED=" + std::to_string(seed));
    const Mix mix("sqlite files redis postgres");
    mix.redis[0]->command({"SET", "text", "a string"});
    auto& allowed = *static_cast<Allowed*>(
        mmap(nullptr, sizeof(Allowed), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0));
    std::mt19937 random(static_cast<unsigned>(seed));
    auto state = state_of(mix);
    for (auto round = from_environment("JTX_ROUNDS", 40); round > 0 && !HasFailure(); --round) {
        SCOPED_TRACE("rounds left: " + std::to_string(round));
        const auto program_seed = static_cast<unsigned>(random());
        const auto point = static_cast<int>(1 + random() % 400);
        const auto fault = random() % 3;
        allowed.set(state, state);
        ChildProcess child([&] {
            // A plain SELECT sees the old rows of a pending branch, so the model ends there.
            const auto end_if_postgres_is_pending = [&](const Error& error) {
                if (fault == 1 && error.message().starts_with("it is pending") &&
                    error.resource().starts_with("postgres")) {
                    end_round();
                }
            };
            const auto manager =
                mix.open({.on_error = end_if_postgres_is_pending, .observer = pass_event_point});
            Program program(mix, *manager, state, allowed, program_seed);
            program.expects_io_error = fault == 1;
            fault == 1 ? fail_at_point(point / 2 + 1, EIO) : crash_at_point(fault == 2 ? point : 0);
            for (int block = 0; block < 25 && !HasFailure(); ++block) {
                program.run_block(nullptr, 0);
            }
        });
        EXPECT_THAT(child.wait(), testing::AnyOf(0, ChildProcess::killed));
        const auto manager = mix.open();
        for (int pass = 0; pass < 2; ++pass) {
            EXPECT_THAT(manager->recover().in_doubt, testing::IsEmpty());
        }
        manager->close();
        state = state_of(mix);
        EXPECT_THAT(text_of(state), testing::AnyOf(std::string(allowed.texts[0].data()),
                                                   std::string(allowed.texts[1].data())));
        EXPECT_EQ(mix.leftovers(), 0);
    }
    munmap(&allowed, sizeof(Allowed));
}

}  // namespace
}  // namespace jtx::test
