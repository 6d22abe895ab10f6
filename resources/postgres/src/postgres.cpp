#include <jtx/postgres.hpp>

#include "transaction/branch.hpp"
#include "stored/prepared.hpp"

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
        auto row =
            branch_.read([&](postgres::Branch& branch) { return take_row(branch); }, Rerun::never);
        if (!row) {
            return false;
        }
        values_.clear();
        for (std::size_t column = 0; column < row->size(); ++column) {
            values_.push_back(postgres::decode((*row)[column], stream_->types[column]));
        }
        receiver.receive(receiver.target, values_);
        return true;
    }

private:
    std::optional<postgres::Row> take_row(postgres::Branch& branch) {
        branch.session().fetch(*stream_);
        if (stream_->rows.empty()) {
            if (stream_->error) {
                std::rethrow_exception(stream_->error);
            }
            return std::nullopt;
        }
        auto row = std::move(stream_->rows.front());
        stream_->rows.pop_front();
        return row;
    }

    BranchRef<postgres::Branch> branch_;
    std::shared_ptr<Stream> stream_;
    std::vector<SqlValue> values_;
};

}  // namespace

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
    server_->close_idle_connections();
}

Identity Postgres::identify(Deadline deadline) {
    return decisions_->identify(deadline);
}

Listing Postgres::list_prepared(Deadline deadline) {
    Listing listing{.identity = stored_identity(deadline)};
    for (auto& prepared : server_->aside(deadline, postgres::prepared_transactions)) {
        if (std::ranges::find(listing.branches, prepared.label) == listing.branches.end()) {
            listing.branches.push_back(std::move(prepared.label));
        }
    }
    return listing;
}

std::optional<BranchEnd> Postgres::finish(TransactionId transaction, Verdict verdict,
                                          Deadline deadline) {
    return server_->aside(deadline, [&](Connection& connection, Waiter& waiter) {
        // There are several if the database was added under several names.
        std::optional<BranchEnd> end;
        for (const auto& prepared : postgres::prepared_transactions(connection, waiter)) {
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
