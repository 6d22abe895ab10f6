#include <jtx/postgres.hpp>

#include "stored/prepared.hpp"
#include "transaction/branch.hpp"
#include "transaction/sql_text.hpp"

namespace jtx {
namespace {

namespace postgres = detail::postgres;
using postgres::Connection;
using postgres::Stream;
using postgres::Waiter;

class Cursor final : public SqlCursor {
public:
    Cursor(BranchRef<postgres::Branch> branch, std::shared_ptr<Stream> stream)
        : branch_(std::move(branch)), stream_(std::move(stream)) {}

    bool next(Receiver receiver) override {
        if (!stream_->committed) {
            branch_.read([&](postgres::Branch& branch) { fetch(branch); }, Rerun::never);
        }
        if (stream_->rows.empty()) {
            return false;
        }
        auto row = std::move(stream_->rows.front());
        stream_->rows.pop_front();
        values_.clear();
        for (std::size_t column = 0; column < row.size(); ++column) {
            values_.push_back(postgres::decode(row[column], stream_->types[column]));
        }
        receiver.receive(receiver.target, values_);
        return true;
    }

private:
    void fetch(postgres::Branch& branch) {
        branch.session().fetch(*stream_);
        if (stream_->rows.empty() && stream_->error) {
            std::rethrow_exception(stream_->error);
        }
    }

    BranchRef<postgres::Branch> branch_;
    std::shared_ptr<Stream> stream_;
    std::vector<SqlValue> values_;
};

}  // namespace

std::vector<std::string_view> Postgres::Access::find_parameters(std::string_view sql) {
    return postgres::find_parameters(sql);
}

// Only the server knows whether a statement writes, so all are reads here.

void Postgres::Access::execute_script(std::string_view sql) const {
    branch_.read([&](postgres::Branch& branch) { branch.session().run_script(sql); });
}

std::int64_t Postgres::Access::run(std::string_view sql,
                                   std::span<const SqlValue> parameters) const {
    return branch_.read(
        [&](postgres::Branch& branch) { return branch.session().run(sql, parameters); });
}

std::unique_ptr<SqlCursor> Postgres::Access::open(std::string_view sql,
                                                  std::span<const SqlValue> parameters) const {
    return std::make_unique<Cursor>(branch_, branch_.read([&](postgres::Branch& branch) {
        return branch.session().open(sql, parameters);
    }));
}

Postgres::Postgres(Options options)
    : server_(std::make_unique<postgres::Server>(std::move(options))),
      decisions_(std::make_unique<postgres::Decisions>(*server_)) {}

Postgres::~Postgres() = default;

std::unique_ptr<Branch> Postgres::begin(Context& context) {
    return std::make_unique<postgres::Branch>(*server_, *decisions_, context);
}

Traits Postgres::traits() const {
    return {.stage = Stage::database,
            .savepoints = true,
            .prepares = true,
            .keeps_decisions = true,
            .autocommits = true};
}

void Postgres::close() {
    server_->drop_connections();
}

Identity Postgres::identify(Deadline deadline) {
    return decisions_->identify(deadline);
}

Listing Postgres::list_prepared(Deadline deadline) {
    const auto identity = stored_identity(deadline);
    // The address may have moved on to a standby since.
    auto found =
        server_->with_spare(postgres::Job::recovery, deadline, postgres::prepared_transactions);
    if (!found) {
        return {};
    }
    Listing listing{.identity = identity};
    for (auto& prepared : *found) {
        if (std::ranges::find(listing.branches, prepared.label) == listing.branches.end()) {
            listing.branches.push_back(std::move(prepared.label));
        }
    }
    return listing;
}

std::optional<BranchEnd> Postgres::finish(TransactionId transaction, Verdict verdict,
                                          Deadline deadline) {
    return server_->with_spare(
        postgres::Job::recovery, deadline, [&](Connection& connection, Waiter& waiter) {
            const auto found = postgres::prepared_transactions(connection, waiter);
            if (!found) {
                throw ReadOnly("the server is a standby, which cannot finish a branch");
            }
            // There are several if the database was added under several names.
            std::optional<BranchEnd> end;
            for (const auto& prepared : *found) {
                if (prepared.label.transaction == transaction &&
                    postgres::end_prepared(connection, prepared.gid, verdict, waiter)) {
                    end = postgres::ended_by(verdict);
                }
            }
            return end;
        });
}

std::optional<Identity> Postgres::stored_identity(Deadline deadline) {
    return decisions_->stored_identity(deadline);
}

std::vector<Identity> Postgres::former_identities(Deadline deadline) {
    return decisions_->former_identities(deadline);
}

Identity Postgres::renew_identity(Deadline deadline) {
    return decisions_->renew_identity(deadline);
}

std::vector<Decision> Postgres::list_decisions(Deadline deadline) {
    return decisions_->list(deadline);
}

std::optional<Decision> Postgres::ask(TransactionId transaction, Identity decider,
                                      Deadline deadline) {
    return decisions_->ask(transaction, decider, deadline);
}

void Postgres::forget(std::span<const TransactionId> transactions, Deadline deadline) {
    decisions_->forget(transactions, deadline);
}

}  // namespace jtx
