#pragma once

#include <chrono>
#include <string>

#include <gmock/gmock.h>

#include <jtx/jtx.hpp>
#include <jtx/postgres.hpp>

#include "support/load_balancer.hpp"
#include "support/postgres_server.hpp"

namespace jtx::test {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;
using testing::ThrowsMessage;

/// The SQLSTATE of the ResourceError that `action` throws.
template <class Action>
std::string sqlstate_of(Action action) {
    try {
        action();
    } catch (const ResourceError& error) {
        return std::string(error.code_name());
    }
    return "no error";
}

inline std::string url_through(const LoadBalancer& balancer,
                               const std::string& database = "postgres") {
    return "host='" + balancer.socket().parent_path().string() +
           "' port=5432 user=postgres dbname=" + database;
}

/// A server with the table `items`, and a manager that knows it as "pg".
class OneDatabase : public testing::Test {
protected:
    OneDatabase() { server.query("CREATE TABLE items (id integer PRIMARY KEY, name text)"); }

    /// Runs `block(Postgres::Access)` in a request.
    template <class Block>
    auto with_sql(Mode mode, Block block) {
        return manager.run(std::move(mode), [&](Transaction& tx) { return block(tx.use(pg)); });
    }
    void insert(int id, Mode mode = {}) {
        with_sql(std::move(mode),
                 [&](auto sql) { sql.execute("INSERT INTO items VALUES ($1)", id); });
    }
    /// The committed ids, read without jtx.
    [[nodiscard]] std::string ids() const {
        return server.query("SELECT string_agg(id::text, ' ' ORDER BY id) FROM items");
    }
    [[nodiscard]] std::string connections(const std::string& condition = "true") const {
        return server.query(
            "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'jtx' AND " +
            condition);
    }

    PostgresServer server;
    JtxTransactionManager manager;
    Handle<Postgres> pg = manager.add<Postgres>("pg", {.url = server.url()});
};

}  // namespace jtx::test
