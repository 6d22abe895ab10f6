#pragma once

#include <jtx/sqlite.hpp>

#include "support.hpp"

namespace jtx::test {

/// A database and a root. Each order adds a row, and writes, replaces, appends to, renames and
/// removes files, so that half of one shows.
class Shop {
public:
    explicit Shop(const fs::path& folder, Observer observer = {});

    /// Returns its number.
    int order();
    /// Checks in one transaction that files and rows agree, and returns the number of orders.
    int audit();

    JtxTransactionManager manager;

private:
    Handle<Sqlite> db_;
    Handle<Files> docs_;
};

/// Places seven orders, and dies once the database has committed the eighth.
extern const Role crashing_shop;
/// Recovers what that has left, and checks it.
extern const Role recovering_shop;

}  // namespace jtx::test
