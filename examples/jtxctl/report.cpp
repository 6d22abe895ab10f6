#include "report.hpp"

#include <algorithm>
#include <array>
#include <cstddef>
#include <ostream>
#include <string>
#include <vector>

#include <nlohmann/json.hpp>

namespace jtxctl {
namespace {

using Json = nlohmann::ordered_json;

std::string no_advice(const jtx::BranchReport& /*branch*/) {
    return {};
}

std::string advise_on_failure(const jtx::BranchReport& /*branch*/) {
    return "Compare this resource's data with the others', and mend it by hand.";
}

std::string advise_on_doubt(const jtx::BranchReport& branch) {
    if (!branch.transaction && !branch.verdict) {
        return "Make the resource readable, then run recover.";
    }
    if (branch.waits_for) {
        return "Start the program that committed it, or run recover with that resource in the "
               "configuration. If the resource is gone for good: resolve " +
               to_string(*branch.transaction) + " commit";
    }
    if (branch.verdict) {
        return "Run recover. A program that is still committing finishes it by itself.";
    }
    return "Run recover with the decider in the configuration and reachable. If it is gone for "
           "good: resolve " +
           to_string(*branch.transaction) + " commit|rollback";
}

struct Section {
    const char* state;
    std::vector<jtx::BranchReport> jtx::RecoveryReport::* branches;
    std::string (*advise)(const jtx::BranchReport&);
};

constexpr std::array<Section, 4> sections{{
    {"committed", &jtx::RecoveryReport::committed, no_advice},
    {"rolled_back", &jtx::RecoveryReport::rolled_back, no_advice},
    {"failed", &jtx::RecoveryReport::failed, advise_on_failure},
    {"in_doubt", &jtx::RecoveryReport::in_doubt, advise_on_doubt},
}};

std::string transaction_of(const jtx::BranchReport& branch) {
    return branch.transaction ? to_string(*branch.transaction) : "";
}

std::string verdict_of(const jtx::BranchReport& branch) {
    if (!branch.verdict) {
        return "";
    }
    return branch.verdict == jtx::Verdict::commit ? "commit" : "rollback";
}

Json or_null(const std::string& text) {
    return text.empty() ? Json() : Json(text);
}

void print(std::ostream& out, const Json& json) {
    // A reason can hold a path, which need not be UTF-8.
    out << json.dump(2, ' ', false, Json::error_handler_t::replace) << '\n';
}

struct Row {
    std::array<std::string, 6> cells;
    std::string reason{};
    std::string advice{};
};

void print(std::ostream& out, const std::vector<Row>& rows) {
    std::array<std::size_t, 6> widths{};
    for (const auto& row : rows) {
        std::ranges::transform(row.cells, widths, widths.begin(), [](const auto& cell, auto width) {
            return std::max(cell.size(), width);
        });
    }
    for (const auto& row : rows) {
        std::string line;
        for (std::size_t column = 0; column < widths.size(); ++column) {
            const auto cell = row.cells[column].empty() ? "-" : row.cells[column];
            line.append(cell).append(widths[column] + 2 - cell.size(), ' ');
        }
        out << line.substr(0, line.find_last_not_of(' ') + 1) << '\n';
        if (!row.reason.empty()) {
            out << "    Why:  " << row.reason << '\n';
        }
        if (!row.advice.empty()) {
            out << "    Next: " << row.advice << '\n';
        }
    }
}

}  // namespace

bool is_empty(const jtx::RecoveryReport& report) {
    return std::ranges::all_of(
        sections, [&](const Section& section) { return (report.*section.branches).empty(); });
}

void print_table(std::ostream& out, const jtx::RecoveryReport& report) {
    std::vector<Row> rows{{{"STATE", "TRANSACTION", "RESOURCE", "DECIDER", "NODE", "VERDICT"}}};
    for (const auto& section : sections) {
        for (const auto& branch : report.*section.branches) {
            rows.push_back({{section.state, transaction_of(branch), branch.resource, branch.decider,
                             branch.node, verdict_of(branch)},
                            branch.reason,
                            section.advise(branch)});
        }
    }
    if (!is_empty(report)) {
        print(out, rows);
    }
}

void print_json(std::ostream& out, const jtx::RecoveryReport& report) {
    Json json;
    for (const auto& section : sections) {
        auto& list = json[section.state] = Json::array();
        for (const auto& branch : report.*section.branches) {
            list.push_back({{"transaction", or_null(transaction_of(branch))},
                            {"resource", branch.resource},
                            {"decider", or_null(branch.decider)},
                            {"node", or_null(branch.node)},
                            {"verdict", or_null(verdict_of(branch))},
                            {"reason", or_null(branch.reason)},
                            {"advice", or_null(section.advise(branch))}});
        }
    }
    print(out, json);
}

void print_json_identity(std::ostream& out, std::string_view resource, jtx::Identity identity) {
    print(out, Json{{"resource", resource}, {"identity", to_string(identity)}});
}

void print_json_error(std::ostream& out, std::string_view message) {
    print(out, Json{{"error", message}});
}

}  // namespace jtxctl
