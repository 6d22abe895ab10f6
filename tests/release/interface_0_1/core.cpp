#include <sstream>
#include <thread>
#include <unordered_set>

#include <jtx/jtx.hpp>
#include <jtx/pool.hpp>
#include <jtx/xa.hpp>

#include "check.hpp"

using namespace std::chrono_literals;
using namespace jtx;

namespace {

struct Line {
    [[nodiscard]] bool healthy() const { return number >= 0; }
    int number = 0;
};

// Overrides all of the resource contract, and calls all that a resource is given.
class Tally final : public Resource {
    struct Share final : Branch {
        Share(Context& its_context, Pool<Line>::Lease lease)
            : context(its_context), line(std::move(lease)) {}
        void commit() override { (*line).number += added; }
        void rollback() override { added = 0; }
        bool wrote() override { return added != 0; }
        void check(NextStep next) override { ::check(next != NextStep::commit_in_turn); }
        void set_savepoint() override { saved = added; }
        void release_savepoint() override { saved = 0; }
        void roll_back_to_savepoint() override { added = saved; }
        std::optional<std::string> prepare_obstacle() override { return std::nullopt; }
        Vote prepare(const PreparedBranch& /*label*/) override { return Vote::read_only; }
        BranchEnd finish(Verdict /*verdict*/) override { return {BranchState::unknown, "gone"}; }
        void claim(const Decision& decision, std::span<const TransactionId> /*old*/) override {
            ::check(decision.transaction == context.id() && decision.branches.size() == 1);
        }
        [[nodiscard]] bool blocks_asking() const noexcept override { return false; }
        std::optional<Decision> read_decision(TransactionId /*id*/) override { return {}; }
        void suspend() override { away = true; }
        void resume() override { away = false; }

        Context& context;
        Pool<Line>::Lease line;
        int added = 0;
        int saved = 0;
        bool away = false;
    };

public:
    struct Options {
        std::size_t pool_size = 2;
    };
    struct Access {
        void add(int amount) const {
            share.write([&](Share& own) { own.added += amount; }, Rerun::never);
        }
        [[nodiscard]] int total() const {
            return share.read([](Share& own) { return own.line->number + own.added; });
        }
        void show(std::ostream& out) const {
            share.stream([&](Share& own) { out << own.added; });
        }
        [[nodiscard]] Context& context() const {
            return *share.read([](Share& own) { return &own.context; }, Rerun::allowed);
        }
        BranchRef<Share> share;
    };
    explicit Tally(Options options)
        : pool_(options.pool_size, [](Wait&) { return std::make_unique<Line>(); }) {}

private:
    std::unique_ptr<Branch> begin(Context& context) override {
        Wait wait(context, 5s);
        return std::make_unique<Share>(context, pool_.acquire(wait));
    }
    [[nodiscard]] Traits traits() const override {
        return {.stage = Stage::database,
                .savepoints = true,
                .prepares = true,
                .keeps_decisions = true,
                .autocommits = false};
    }
    void close() override { pool_.clear(); }
    void repair(Deadline /*deadline*/) override {}
    Identity identify(Deadline /*deadline*/) override { return identity_; }
    Listing list_prepared(Deadline /*deadline*/) override { return {identity_, {}}; }
    std::optional<BranchEnd> finish(TransactionId /*id*/, Verdict /*verdict*/,
                                    Deadline /*deadline*/) override {
        return std::nullopt;
    }
    void flush(Deadline /*deadline*/) override {}
    std::optional<Identity> stored_identity(Deadline /*deadline*/) override { return identity_; }
    std::vector<Decision> list_decisions(Deadline /*deadline*/) override { return {}; }
    std::optional<Decision> ask(TransactionId /*id*/, Identity /*decider*/,
                                Deadline /*deadline*/) override {
        return std::nullopt;
    }
    void forget(std::span<const TransactionId> /*ids*/, Deadline /*deadline*/) override {}

    Pool<Line> pool_;
    Identity identity_ = Identity::random();
};

struct Broker final : XaResource {
    void start(const Xid& xid, Start how) override {
        check(how == Start::new_branch && xid.format_id != 0 &&
              xid.global_id.ends_with(":node-1") && !xid.branch_qualifier.empty());
    }
    void end(const Xid& /*xid*/, End how) override { check(how == End::success); }
    Vote prepare(const Xid& /*xid*/) override { return Vote::prepared; }
    void commit(const Xid& /*xid*/, bool /*one_phase*/) override {
        throw XaError(XaError::Kind::heuristic_mixed, "by hand");
    }
    void rollback(const Xid& /*xid*/) override {}
    std::vector<Xid> recover() override { return {}; }
    void forget(const Xid& /*xid*/) override {}
    [[nodiscard]] bool is_same_resource_manager(const XaResource& other) const override {
        return &other == this;
    }
};

void use_requests(JtxTransactionManager& manager, Handle<Tally> tally) {
    static const Key<int> key;
    int hooks = 0;
    Transaction tx = manager.request({.propagation = Propagation::required,
                                      .isolation = Isolation::serializable,
                                      .read_only = false,
                                      .timeout = 5min,
                                      .attempts = 1,
                                      .scope = &manager,
                                      .name = "outer"});
    tx.use(tally).add(tx.put(key, 2));
    std::ostringstream shown;
    tx.use(tally).show(shown);
    check(shown.str() == "2");
    tx.before_commit([&] { ++hooks; });
    tx.after_commit([&] { ++hooks; });
    tx.after_rollback([&] { hooks = -100; });
    tx.after_completion([&](const Outcome&) { ++hooks; });
    tx.interpose({.before_completion = [&] { ++hooks; },
                  .after_completion = [&](const Outcome&) { ++hooks; }});
    check(tx.is_new() && manager.current()->id() == tx.id() && *tx.get(key) == 2);
    check(manager.thread_transactions() == 1 && manager.total_transactions() == 1 &&
          manager.thread_transactions(Status::active) == 1);

    Context& context = tx.use(tally).context();
    check(context.in_transaction() && context.status() == Status::active && !context.read_only() &&
          context.may_write() && context.alone() && context.usable() && context.on_this_thread() &&
          context.isolation() == Isolation::serializable && context.deadline() < no_deadline &&
          context.node() == "node-1" && !context.describe().empty() &&
          context.possible_deciders().size() == 1);
    manager.run({.propagation = Propagation::nested}, [&](Transaction& inner) {
        inner.use(tally).add(5);
        context.abandon_savepoint(nullptr);
        inner.set_rollback_only("not wanted");
    });
    caught<PropagationError>([&] { (void)manager.request({.propagation = Propagation::never}); });

    const TransactionView view = *manager.current();
    std::thread([&] { manager.attach(view).commit(); }).join();
    Suspended token = manager.suspend();
    check(static_cast<bool>(token));
    manager.resume(std::move(token));

    const Outcome outcome = tx.commit();
    const BranchOutcome& line = outcome.resources.at(0);
    check(hooks == 5 && outcome.status == Status::committed && line.resource == "tally" &&
          line.state == outcome.of("tally") && line.detail.empty());
    check(manager.run([&](Transaction& next) { return next.use(tally).total(); }) == 2);
    caught<UsageError>([&] { tx.rollback(); });

    UserTransaction flat(manager);
    flat.set_timeout(5min);
    flat.begin();
    flat.set_rollback_only("no");
    check(flat.status() == Status::marked_rollback);
    const auto error = caught<RolledBack>([&] { flat.commit(); });
    check(error.reason() == "no" && !error.marked_by().empty() && error.transaction() &&
          error.resource().empty() && !error.cause() && !error.message().empty());
    flat.begin();
    manager.current()->use(tally).context().abandon(nullptr);
    flat.rollback();
}

void use_values() {
    const TransactionId id{.origin = 1, .sequence = 2};
    check(TransactionId::parse(to_string(id)) == id && std::unordered_set{id}.contains(id));
    const Identity identity{.value = 3};
    const Decision decision{.transaction = id, .branches = {identity}};
    const PreparedBranch label{.transaction = id, .deciders = {identity}, .node = "n"};
    check(Identity::parse(to_string(identity)) == identity &&
          Decision::parse(to_string(decision)) == decision &&
          PreparedBranch::parse(to_string(label)) == label);
    std::ostringstream out;
    out << id << Status::unknown << BranchState::pending << Outcome{} << version() << quote("a")
        << to_string(Propagation::supports) << to_string(Isolation::read_committed)
        << to_string(EventKind::retry) << process_generation();
    check(!out.str().empty() && Scope("a") == Scope(std::string("a")) && !Scope());

    check(ResourceError("m", "WORD", 5).code() == 5 && ResourceError("m", "W").code_name() == "W" &&
          InDoubt("m", id).holder() == id && OutcomeUnknown("m").outcome().resources.empty() &&
          Pending("m").message() == ReadOnly("m").message());
    Gate gate(1, "the gate");
    Wait wait(no_deadline, 0ms);
    Gate::Permit permit = gate.enter(wait);
    caught<SelfDeadlock>([&] { (void)gate.enter(wait); });
    caught<Conflict>([&] { wait.pause("nothing"); });
    caught<Timeout>([] { Wait(Deadline(), 1s).check("nothing"); });
    permit.release();
    check(!permit && gate.waiting() == 0 && wait.context() == nullptr && wait.end() < no_deadline);
}

}  // namespace

void use_the_core() {
    std::ostringstream log;
    const Counters counters;
    const Observer lines = json_lines(log);
    JtxTransactionManager manager({.atomicity = Atomicity::when_possible,
                                   .validate_joins = false,
                                   .ignore_scopes = false,
                                   .max_resources_per_transaction = 4,
                                   .single_resource = false,
                                   .node = "node-1",
                                   .on_error = [](const Error&) { check(false); },
                                   .observer =
                                       [&](const Event& event) {
                                           counters(event);
                                           lines({event.kind, event.transaction, event.name,
                                                  event.resource, event.detail, event.duration,
                                                  event.depth});
                                       }});
    manager.set_options(manager.options());
    manager.add<Tally>("tally");
    use_requests(manager, manager.find<Tally>("tally"));
    use_values();

    const auto broker = std::make_shared<Broker>();
    const auto xa = manager.add<Xa>("xa", {.identity = "broker",
                                           .connect = [&] { return std::shared_ptr(broker); },
                                           .stage = Stage::other});
    const auto partial = caught<PartialCommit>([&] {
        manager.run([&](Transaction& tx) {
            tx.use(manager.find<Tally>("tally")).add(1);
            tx.use(xa).enlist(broker);
            tx.use(xa).delist(broker, XaResource::End::success);
        });
    });
    check(partial.outcome().of("xa") == BranchState::failed);

    const RecoveryReport report = manager.recover();
    check(report.committed.empty() && report.rolled_back.empty() && report.failed.empty() &&
          manager.in_doubt().empty() && manager.resolve({}, Verdict::roll_back).in_doubt.empty());
    const BranchReport branch{.transaction = {},
                              .resource = "r",
                              .decider = "d",
                              .node = "n",
                              .verdict = {},
                              .reason = "y"};
    check(!branch.verdict && counters.requests(EventKind::commit) > 0 &&
          counters.branches(EventKind::claim) == 1 && !log.str().empty() &&
          JtxTransactionManager::max_depth >= 1000);
    manager.close();
}
