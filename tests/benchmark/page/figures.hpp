#pragma once

#include <map>
#include <string>
#include <vector>

namespace jtx::page {

struct Number {
    /// As the benchmark has printed it, with its unit.
    std::string text;
    double value = 0;
};

struct Row {
    std::string name;
    std::map<std::string, Number> by_column;
};

struct Table {
    std::vector<std::string> columns;
    std::vector<Row> rows;
};

/// Draws the benchmark's table `commit` for both disks, as SVG.
std::string draw_chart(const Table& slow, const Table& fast);

}  // namespace jtx::page
