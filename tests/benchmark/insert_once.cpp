// Inserts one row into the database that its argument names.

#include <jtx/jtx.hpp>
#include <jtx/sqlite.hpp>

int main(int count, char** arguments) {
    if (count != 2) {
        return 2;
    }
    jtx::JtxTransactionManager manager;
    const auto db = manager.add<jtx::Sqlite>("db", {.path = arguments[1]});
    manager.run([&](jtx::Transaction& tx) {
        tx.use(db).execute("INSERT INTO orders(item) VALUES (?)", "lamp");
    });
}
