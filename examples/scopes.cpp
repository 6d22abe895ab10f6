// Scoping by context: an object's methods each ask for a new transaction, yet share one when they
// call each other.

#include <iostream>

#include <jtx/jtx.hpp>

namespace {

class Service {
public:
    explicit Service(jtx::JtxTransactionManager& manager) : manager_(manager) {}

    void place_order(const Service& audit) const {
        manager_.run(own_transaction(), [&](jtx::Transaction&) {
            record("its own method");
            audit.record("another object's method");
        });
    }

    void record(const char* caller) const {
        manager_.run(own_transaction(), [&](jtx::Transaction& tx) {
            std::cout << caller << (tx.is_new() ? " opens a transaction\n" : " joins\n");
        });
    }

private:
    [[nodiscard]] jtx::Mode own_transaction() const {
        return {.propagation = jtx::Propagation::requires_new, .scope = this};
    }

    jtx::JtxTransactionManager& manager_;
};

}  // namespace

int main() {
    jtx::JtxTransactionManager manager;
    const Service orders(manager);
    const Service audit(manager);
    orders.place_order(audit);
}
