// A resource of your own takes three functions: begin, commit and rollback. This one holds
// messages back until the transaction commits.

#include <iostream>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include <jtx/jtx.hpp>

namespace {

class Outbox final : public jtx::Resource {
    // One transaction's share of the resource.
    struct Drafts final : jtx::Branch {
        explicit Drafts(std::ostream& target) : out(target) {}

        void commit() override {
            for (const auto& message : messages) {
                out << "sent: " << message << '\n';
            }
        }
        void rollback() override { messages.clear(); }

        std::ostream& out;
        std::vector<std::string> messages;
    };

public:
    struct Options {
        std::ostream* out = &std::cout;
    };

    // What `use` returns. Going through the BranchRef gives it all of jtx's checks.
    struct Access {
        void send(const std::string& message) const {
            drafts.write([&](Drafts& branch) { branch.messages.push_back(message); });
        }

        jtx::BranchRef<Drafts> drafts;
    };

    explicit Outbox(Options options) : options_(options) {}

    std::unique_ptr<jtx::Branch> begin(jtx::Context& /*context*/) override {
        return std::make_unique<Drafts>(*options_.out);
    }

private:
    Options options_;
};

}  // namespace

int main() {
    jtx::JtxTransactionManager manager;
    const auto outbox = manager.add<Outbox>("outbox");

    manager.run([&](jtx::Transaction& tx) {
        tx.use(outbox).send("Your order was cancelled.");
        tx.set_rollback_only();
    });
    manager.run([&](jtx::Transaction& tx) { tx.use(outbox).send("Your order has shipped."); });
}
