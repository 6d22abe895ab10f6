#pragma once

#include <functional>

#include "files_support.hpp"

namespace jtx::test {

/// A root that cannot prepare, and so always decides, as a database does.
class Decider : public Files {
public:
    using Files::Files;
    [[nodiscard]] Traits traits() const override {
        return {.stage = Stage::database, .keeps_decisions = true};
    }
};

class CrashTest : public RootTest {
protected:
    enum class Dies { before_the_decision, after_the_decision };

    /// Leaves the work of `body` prepared in the root.
    void crash_in(const std::function<void(Docs)>& body, Dies when) {
        ChildProcess child([&] {
            Program doomed({.root = root}, [&](const Event& event) {
                if (event.kind ==
                    (when == Dies::before_the_decision ? EventKind::prepare : EventKind::commit)) {
                    crash();
                }
            });
            const auto db = add_decider(doomed, decider);
            doomed.manager.run([&](Transaction& tx) {
                tx.use(db).write("row", "row");
                body(tx.use(doomed.docs));
            });
        });
        ASSERT_EQ(child.wait(), ChildProcess::killed);
    }

    static Handle<Decider> add_decider(Program& to, const fs::path& path) {
        return to.manager.add<Decider>("db", {.root = path});
    }

    RecoveryReport recover() {
        add_decider(program, decider);
        return program.manager.recover();
    }

    static void write_two(const Docs& docs) {
        docs.write("a", "new");
        docs.write("b", "new");
    }

    fs::path decider = temp / "decider";
    fs::path log = root / ".jtx/log";
};

}  // namespace jtx::test
