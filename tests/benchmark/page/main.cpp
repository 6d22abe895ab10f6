// Puts the benchmark's figures into the manual's page, and draws its chart. publish.sh runs it.
//
// Usage: jtx_benchmark_page PAGE CHART SLOW_FIGURES FAST_FIGURES MACHINE
//
// In the page, what stands between the lines `<!-- figures: NAME -->` and `<!-- end -->` is
// replaced. NAME is `machine`, or `slow` or `fast` and the name of one of the benchmark's tables.

#include <algorithm>
#include <fstream>
#include <iostream>
#include <sstream>

#include "figures.hpp"

namespace jtx::page {
namespace {

using Tables = std::map<std::string, Table>;

std::ifstream open_to_read(const std::string& path) {
    std::ifstream in(path);
    if (!in) {
        throw std::runtime_error("cannot read " + path);
    }
    return in;
}

void save(const std::string& path, const std::string& text) {
    if (!(std::ofstream(path) << text << std::flush)) {
        throw std::runtime_error("cannot write " + path);
    }
}

// Each line holds a table, a row, a column, a number's text and its value, with tabs between them.
void read_figures(const std::string& path, const std::string& disk, Tables& tables) {
    auto in = open_to_read(path);
    for (std::string line; std::getline(in, line);) {
        std::istringstream fields(line);
        const auto next = [&] {
            std::string field;
            std::getline(fields, field, '\t');
            return field;
        };
        auto& table = tables[disk + " " + next()];
        if (const auto row = next(); table.rows.empty() || table.rows.back().name != row) {
            table.rows.push_back({row, {}});
        }
        const auto column = next();
        if (std::ranges::count(table.columns, column) == 0) {
            table.columns.push_back(column);
        }
        auto& number = table.rows.back().by_column[column];
        number.text = next();
        number.value = std::stod(next());
        if (number.text.ends_with(" us")) {
            number.text.replace(number.text.size() - 2, 1, "µ");
        }
    }
}

const Table& table_named(const Tables& tables, const std::string& name) {
    if (!tables.contains(name)) {
        throw std::runtime_error("the benchmark gave no figures for '" + name + "'");
    }
    return tables.at(name);
}

std::string as_markdown(const Table& table) {
    std::string heading = "| |";
    std::string rule = "|---|";
    for (const auto& column : table.columns) {
        heading += " " + column + " |";
        rule += "--:|";
    }
    std::string text = heading + "\n" + rule + "\n";
    for (const auto& row : table.rows) {
        text += "| " + row.name + " |";
        for (const auto& column : table.columns) {
            text += " " + row.by_column.at(column).text + " |";
        }
        text += "\n";
    }
    return text;
}

std::string describe_machine(const std::string& machine, const Tables& tables) {
    const auto sync_on = [&](const std::string& disk) {
        return table_named(tables, disk + " disk").rows.at(0).by_column.at("Time").text;
    };
    return machine + "\nOverwriting one block and syncing it takes " + sync_on("slow") +
           " on the slow disk, and " + sync_on("fast") + " on the fast one.\n";
}

std::string refreshed(const std::string& page, const Tables& tables, const std::string& machine) {
    const std::string start = "<!-- figures: ";
    auto in = open_to_read(page);
    std::string text;
    for (std::string line; std::getline(in, line);) {
        text += line + "\n";
        if (line.starts_with(start)) {
            const auto name = line.substr(start.size(), line.rfind(" -->") - start.size());
            while (line != "<!-- end -->") {
                if (!std::getline(in, line)) {
                    throw std::runtime_error("the figures '" + name + "' have no end in the page");
                }
            }
            text += name == "machine" ? describe_machine(machine, tables)
                                      : as_markdown(table_named(tables, name));
            text += line + "\n";
        }
    }
    return text;
}

}  // namespace
}  // namespace jtx::page

int main(int count, char** arguments) try {
    using namespace jtx::page;
    if (count != 6) {
        std::cerr << "Usage: jtx_benchmark_page PAGE CHART SLOW_FIGURES FAST_FIGURES MACHINE\n";
        return 2;
    }
    Tables tables;
    read_figures(arguments[3], "slow", tables);
    read_figures(arguments[4], "fast", tables);
    save(arguments[1], refreshed(arguments[1], tables, arguments[5]));
    save(arguments[2],
         draw_chart(table_named(tables, "slow commit"), table_named(tables, "fast commit")));
} catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
}
