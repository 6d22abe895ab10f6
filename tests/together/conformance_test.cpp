#include <fstream>
#include <set>
#include <sstream>

#include <gmock/gmock.h>

#include "sites.hpp"
#include "support/fake_resource.hpp"

namespace jtx::test {
namespace {

using Row = std::vector<std::string>;

std::vector<Row> read_table(const std::string& name) {
    std::ifstream file(JTX_CONFORMANCE "/" + name);
    std::vector<Row> rows;
    for (std::string line; std::getline(file, line);) {
        std::istringstream columns(line);
        auto& row = rows.emplace_back();
        for (std::string column; std::getline(columns, column, '\t');) {
            row.push_back(column);
        }
    }
    return rows;
}

template <class Words>
std::string joined(const Words& words) {
    std::string text;
    for (const auto& word : words) {
        text += (text.empty() ? "" : " ") + word;
    }
    return text.empty() ? "-" : text;
}

Propagation propagation_named(std::string_view name) {
    for (int value = 0; value <= static_cast<int>(Propagation::nested); ++value) {
        if (to_string(static_cast<Propagation>(value)) == name) {
            return static_cast<Propagation>(value);
        }
    }
    throw std::invalid_argument("no propagation is named " + std::string(name));
}

struct Block {
    std::size_t number = 0;
    Propagation propagation{};
    std::string ending{};
    bool caught = false;
    std::vector<Block> children{};
};

// Reads what follows an opening bracket.
Block read_block(std::istream& words, std::size_t& count) {
    Block block{count++};
    std::string propagation;
    std::string word;
    words >> propagation >> block.ending >> word;
    block.propagation = propagation_named(propagation);
    block.caught = word == "caught";
    while (words >> word && word == "(") {
        block.children.push_back(read_block(words, count));
    }
    return block;
}

struct Replay {
    void write(Transaction& tx, const std::string& mark) const {
        try {
            for (auto* site : sites) {
                site->set(tx, prefix + mark, "x");
            }
        } catch (const RolledBack&) {
            EXPECT_EQ(tx.status(), Status::marked_rollback);
        }
    }

    void work(Transaction& tx, const Block& block) {
        write(tx, "a" + std::to_string(block.number));
        for (const auto& child : block.children) {
            if (const auto failure = run(child); failure && !child.caught) {
                std::rethrow_exception(failure);
            }
        }
        write(tx, "z" + std::to_string(block.number));
        if (block.ending == "throw") {
            throw Mishap();
        }
        if (block.ending == "mark") {
            tx.set_rollback_only();
        }
    }

    std::exception_ptr run(const Block& block) {
        const auto ended = [&](const char* how) {
            endings[block.number] = how;
            return std::current_exception();
        };
        try {
            manager.run({block.propagation}, [&](Transaction& tx) { work(tx, block); });
            endings[block.number] = "returned";
            return nullptr;
        } catch (const Mishap&) {
            return ended("thrown");
        } catch (const RolledBack&) {
            return ended("rolled_back");
        } catch (const PropagationError&) {
            return ended("refused");
        }
    }

    JtxTransactionManager& manager;
    std::vector<Site*> sites;
    std::string prefix;
    std::vector<std::string> endings;
};

void replay_propagation_table(const Mix& mix) {
    const auto rows = read_table("propagation.tsv");
    ASSERT_EQ(rows.size(), 1244);
    const auto takes_part = [&](const Site* site, std::size_t row) {
        return rows[row][3] == "one_writer" || !site->name.starts_with("sqlite");
    };
    const auto manager = mix.open();
    for (std::size_t row = 0; row < rows.size(); ++row) {
        std::istringstream words(rows[row][0].substr(1));
        std::size_t blocks = 0;
        const auto block = read_block(words, blocks);
        Replay replay{*manager, mix.used, std::to_string(row) + "-", {blocks, "skipped"}};
        std::erase_if(replay.sites, [&](const Site* site) { return !takes_part(site, row); });
        (void)replay.run(block);
        EXPECT_EQ(joined(replay.endings), rows[row][1]) << rows[row][0];
    }
    manager->close();
    for (const auto* site : mix.used) {
        std::vector<std::set<std::string>> marks(rows.size());
        for (const auto& [key, value] : site->contents()) {
            marks.at(std::stoul(key)).insert(key.substr(key.find('-') + 1));
        }
        for (std::size_t row = 0; row < rows.size(); ++row) {
            EXPECT_EQ(joined(marks[row]), takes_part(site, row) ? rows[row][2] : "-")
                << site->name << ": " << rows[row][0];
        }
    }
    EXPECT_EQ(mix.leftovers(), 0);
}

TEST(Conformance, PropagationIsSpringsOnSqliteFilesAndRedis) {
    replay_propagation_table(Mix("sqlite files redis"));
}

TEST(Conformance, PropagationIsSpringsOnPostgres) {
    replay_propagation_table(Mix("postgres"));
}

// Makes the chain's requests inside each other; the innermost one that is let in writes everywhere.
void replay_chain(const Mix& mix, JtxTransactionManager& manager, std::istream& chain,
                  std::map<TransactionId, std::string>& names, std::vector<std::string>& results) {
    std::string request;
    if (!(chain >> request)) {
        return;
    }
    const auto at = request.find('@');
    const auto scope = request.substr(at + 1);
    const Mode mode{.propagation = propagation_named(request.substr(0, at)),
                    .scope = scope == "-" ? Scope() : Scope(scope)};
    try {
        manager.run(mode, [&](Transaction& tx) {
            names.try_emplace(tx.id(), "T" + std::to_string(results.size()));
            results.push_back(tx.status() == Status::no_transaction ? "none" : names.at(tx.id()));
            for (auto* site : chain.eof() ? mix.used : std::vector<Site*>()) {
                site->append(tx, "chains", "x");
            }
            replay_chain(mix, manager, chain, names, results);
        });
    } catch (const PropagationError&) {
        results.emplace_back("refused");
    }
}

TEST(Conformance, ScopesAreJtxs) {
    const auto rows = read_table("scopes.tsv");
    ASSERT_EQ(rows.size(), 641);
    const Mix mix("sqlite files redis");
    const auto manager = mix.open();
    std::string written;
    for (const auto& row : rows) {
        std::istringstream chain(row[0]);
        std::map<TransactionId, std::string> names;
        std::vector<std::string> results;
        replay_chain(mix, *manager, chain, names, results);
        EXPECT_EQ(joined(results), row[1]) << row[0];
        written += row[1].ends_with("refused") ? "" : "x";
    }
    for (const auto* site : mix.used) {
        EXPECT_EQ(site->contents()["chains"], written);
    }
}

}  // namespace
}  // namespace jtx::test
