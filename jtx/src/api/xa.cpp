#include <algorithm>

#include <jtx/xa.hpp>

#include "api/xid.hpp"
#include "base/error_details.hpp"

namespace jtx {
namespace {

using Start = XaResource::Start;
using End = XaResource::End;

// Commits or rolls back, and reads XA's answer. Returns nothing if there is no such branch.
std::optional<BranchEnd> end_branch(XaResource& connection, const Xid& xid, Verdict verdict,
                                    bool one_phase = false) {
    try {
        if (verdict == Verdict::commit) {
            connection.commit(xid, one_phase);
            return BranchEnd{BranchState::committed};
        }
        connection.rollback(xid);
        return BranchEnd{BranchState::rolled_back};
    } catch (const XaError& error) {
        const std::string message(error.message());
        if (error.kind() == XaError::Kind::unknown_xid) {
            return std::nullopt;
        }
        if (error.kind() == XaError::Kind::rolled_back) {
            return BranchEnd{BranchState::rolled_back, message};
        }
        if (error.kind() < XaError::Kind::heuristic_mixed ||
            error.kind() > XaError::Kind::heuristic_hazard) {
            throw;  // Such as XAER_RMFAIL: the branch may still be there.
        }
        connection.forget(xid);
        if (error.kind() == XaError::Kind::heuristic_commit) {
            return BranchEnd{BranchState::committed, "heuristic commit: " + message};
        }
        if (error.kind() == XaError::Kind::heuristic_rollback) {
            return BranchEnd{BranchState::rolled_back, "heuristic rollback: " + message};
        }
        if (error.kind() == XaError::Kind::heuristic_mixed) {
            return BranchEnd{BranchState::failed, "heuristic mixed: " + message};
        }
        return BranchEnd{verdict == Verdict::commit ? BranchState::unknown : BranchState::failed,
                         "heuristic hazard: " + message};
    }
}

}  // namespace

namespace detail {

class XaBranch final : public Branch {
public:
    XaBranch(Context& context, Identity resource) noexcept
        : context_(context), resource_(resource) {}

    void enlist(const std::shared_ptr<XaResource>& connection) {
        if (!connection || !context_.in_transaction()) {
            throw UsageError("enlisting takes a connection and a transaction");
        }
        if (auto* member = find(connection)) {
            associate(*member);
            return;
        }
        if (members_.empty()) {
            const PreparedBranch label{context_.id(), context_.possible_deciders(),
                                       std::string(context_.node())};
            xid_ = make_xid(label, resource_);
        } else if (!first().is_same_resource_manager(*connection)) {
            throw UsageError(
                "the connection is of another resource manager than the one enlisted "
                "before; add an Xa for each");
        }
        members_.reserve(members_.size() + 1);
        connection->start(xid_, members_.empty() ? Start::new_branch : Start::join);
        members_.push_back({connection, State::working});
    }

    void delist(const std::shared_ptr<XaResource>& connection, End how) {
        auto* member = find(connection);
        if (member == nullptr || member->state == State::ended ||
            (member->state == State::suspended && how == End::suspend)) {
            throw UsageError("the connection is not enlisted");
        }
        try {
            dissociate(*member, how);
        } catch (...) {
            context_.abandon(std::current_exception());
            throw;
        }
        if (how == End::fail) {
            context_.abandon(std::make_exception_ptr(Error("a connection was delisted as failed")));
        }
    }

private:
    enum class State { working, suspended, away, ended };  // away: suspended with the transaction
    struct Member {
        std::shared_ptr<XaResource> connection;
        State state;
    };

    XaResource& first() { return *members_.front().connection; }

    Member* find(const std::shared_ptr<XaResource>& connection) {
        const auto found = std::ranges::find(members_, connection, &Member::connection);
        return found != members_.end() ? &*found : nullptr;
    }

    void associate(Member& member) {
        if (member.state != State::working) {
            member.connection->start(xid_,
                                     member.state == State::ended ? Start::join : Start::resume);
            member.state = State::working;
        }
    }

    void dissociate(Member& member, End how) {
        if (std::exchange(member.state, how == End::suspend ? State::suspended : State::ended) !=
            State::ended) {
            member.connection->end(xid_, how);
        }
    }

    void suspend() override {
        for (auto& member : members_) {
            if (member.state == State::working) {
                dissociate(member, End::suspend);
                member.state = State::away;
            }
        }
    }

    void resume() override {
        for (auto& member : members_) {
            if (member.state == State::away) {
                associate(member);
            }
        }
    }

    bool wrote() override { return !members_.empty(); }

    void check(NextStep /*next*/) override {
        for (auto& member : members_) {
            dissociate(member, End::success);
        }
    }

    void commit() override {
        std::optional<BranchEnd> end;
        try {
            end = end_branch(first(), xid_, Verdict::commit, true);
        } catch (...) {
            throw OutcomeUnknown(message_of(std::current_exception()), {},
                                 std::current_exception());
        }
        members_.clear();
        if (!end || end->state == BranchState::rolled_back) {
            throw XaError(XaError::Kind::rolled_back, end ? end->detail : "the branch is gone");
        }
        if (end->state == BranchState::failed) {
            throw PartialCommit(end->detail);
        }
        if (end->state == BranchState::unknown) {
            throw OutcomeUnknown(end->detail);
        }
    }

    void rollback() override {
        for (auto& member : members_) {
            try {
                dissociate(member, End::fail);
            } catch (...) {  // NOLINT(bugprone-empty-catch): XA answers `fail` with XA_RB*
            }
        }
        if (!members_.empty()) {
            const auto end = end_branch(first(), xid_, Verdict::roll_back);
            if (end && end->state != BranchState::rolled_back) {
                throw ResourceError(end->detail);
            }
        }
    }

    Vote prepare(const PreparedBranch& label) override {
        has_decider_ = !label.deciders.empty();
        return first().prepare(xid_);
    }

    // XA never loses a prepared branch, so one that is gone was finished by recovery, as decided.
    BranchEnd finish(Verdict verdict) override {
        return end_branch(first(), xid_, verdict)
            .value_or(has_decider_ && verdict == Verdict::commit
                          ? BranchEnd{BranchState::committed}
                          : BranchEnd{BranchState::unknown, "the branch is gone"});
    }

    Context& context_;
    Identity resource_;
    Xid xid_;
    std::vector<Member> members_;
    bool has_decider_ = false;
};

}  // namespace detail

void Xa::Access::enlist(const std::shared_ptr<XaResource>& connection) const {
    branch_.write([&](detail::XaBranch& branch) { branch.enlist(connection); }, Rerun::never);
}

void Xa::Access::delist(const std::shared_ptr<XaResource>& connection, End how) const {
    branch_.read([&](detail::XaBranch& branch) { branch.delist(connection, how); }, Rerun::never);
}

Xa::Xa(Options options)
    : options_(std::move(options)), identity_(detail::xa_identity(options_.identity)) {
    if (options_.identity.empty() || !options_.connect) {
        throw UsageError("Xa::Options needs both `identity` and `connect`");
    }
}

std::unique_ptr<Branch> Xa::begin(Context& context) {
    return std::make_unique<detail::XaBranch>(context, identity_);
}

Traits Xa::traits() const {
    return {.stage = options_.stage, .prepares = true};
}

Identity Xa::identify(Deadline /*deadline*/) {
    return identity_;
}

std::shared_ptr<XaResource> Xa::connect() const {
    auto connection = options_.connect();
    if (!connection) {
        throw ResourceError("Xa::Options::connect gave no connection");
    }
    return connection;
}

Listing Xa::list_prepared(Deadline /*deadline*/) {
    Listing listing{identity_};
    for (const auto& xid : connect()->recover()) {
        if (auto label = detail::read_xid(xid, identity_)) {
            listing.branches.push_back(std::move(*label));
        }
    }
    return listing;
}

std::optional<BranchEnd> Xa::finish(TransactionId transaction, Verdict verdict,
                                    Deadline /*deadline*/) {
    const auto connection = connect();
    for (const auto& xid : connection->recover()) {
        if (const auto label = detail::read_xid(xid, identity_);
            label && label->transaction == transaction) {
            return end_branch(*connection, xid, verdict);
        }
    }
    return std::nullopt;
}

}  // namespace jtx
