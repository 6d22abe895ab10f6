#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include <jtx/jtx.hpp>

#include "support/postgres_server.hpp"
#include "support/redis_server.hpp"

namespace jtx::test {

using Contents = std::map<std::string, std::string>;

/// A real resource as a store of keys and values, so that one test can run on any mix of them.
class Site {
public:
    explicit Site(std::string site_name) : name(std::move(site_name)) {}
    Site(const Site&) = delete;
    Site& operator=(const Site&) = delete;
    virtual ~Site() = default;

    /// The operations below then work in that manager's transactions.
    virtual void add_to(JtxTransactionManager& manager) = 0;
    virtual std::optional<std::string> get(const TransactionView& tx, const std::string& key) = 0;
    virtual void set(const TransactionView& tx, const std::string& key,
                     const std::string& value) = 0;
    virtual void erase(const TransactionView& tx, const std::string& key) = 0;
    /// Not idempotent, so that work which is applied twice shows.
    virtual void append(const TransactionView& tx, const std::string& key,
                        const std::string& text) = 0;

    /// These two look without jtx. Leftovers are records, prepared branches, locks and staged
    /// files.
    [[nodiscard]] virtual Contents contents() const = 0;
    [[nodiscard]] virtual std::size_t leftovers() const = 0;

    const std::string name;
};

/// Sites, and the servers behind them.
class Mix {
public:
    /// `kinds` is a list such as "sqlite files redis postgres". A kind that ends in `?` is
    /// registered, but is not among `used`.
    explicit Mix(const std::string& kinds);

    /// A new manager with all the sites.
    [[nodiscard]] std::unique_ptr<JtxTransactionManager> open(
        JtxTransactionManager::Options options = {}) const;
    [[nodiscard]] std::size_t leftovers() const;

    TempDir folder;
    std::optional<PostgresServer> postgres;
    std::vector<std::unique_ptr<RedisServer>> redis;
    std::vector<std::unique_ptr<Site>> sites;
    std::vector<Site*> used;
};

/// A number from the environment, for runs that are longer than CI's.
long long from_environment(const char* name, long long otherwise);

}  // namespace jtx::test
