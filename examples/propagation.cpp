// What each propagation does alone and inside a transaction, and what `nested` is good for.

#include <iomanip>
#include <iostream>
#include <optional>

#include <jtx/jtx.hpp>
#include <jtx/sqlite.hpp>

using enum jtx::Propagation;

namespace {

const char* effect_of(jtx::Propagation propagation, jtx::JtxTransactionManager& manager) {
    try {
        return manager.run({.propagation = propagation}, [](jtx::Transaction& tx) {
            if (tx.status() == jtx::Status::no_transaction) {
                return "none";
            }
            return tx.is_new() ? "new" : "same";
        });
    } catch (const jtx::PropagationError&) {
        return "refused";
    }
}

}  // namespace

int main() {
    jtx::JtxTransactionManager manager;
    std::cout << std::left << std::setw(15) << "" << std::setw(9) << "alone" << "inside\n";
    for (const auto propagation :
         {required, supports, mandatory, requires_new, not_supported, never, nested}) {
        const auto* alone = effect_of(propagation, manager);
        const auto* inside =
            manager.run([&](jtx::Transaction&) { return effect_of(propagation, manager); });
        std::cout << std::setw(15) << to_string(propagation) << std::setw(9) << alone << inside
                  << '\n';
    }

    // A nested request fails alone. Had it joined, it would have doomed the whole import.
    const auto db = manager.add<jtx::Sqlite>("db", {.path = ":memory:"});
    manager.run([&](jtx::Transaction& import) {
        const auto sql = import.use(db);
        sql.execute("CREATE TABLE tags(name TEXT UNIQUE)");
        for (const auto* tag : {"red", "green", "red", "blue"}) {
            try {
                manager.run({.propagation = nested}, [&](jtx::Transaction& tx) {
                    tx.use(db).execute("INSERT INTO tags VALUES (?)", tag);
                });
            } catch (const jtx::ResourceError& error) {
                std::cout << "skipped " << tag << ": " << error.message() << '\n';
            }
        }
        std::cout << sql.query_value<int>("SELECT count(*) FROM tags") << " tags imported\n";
    });
}
