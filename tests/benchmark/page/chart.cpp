#include <algorithm>
#include <array>
#include <sstream>

#include "figures.hpp"

namespace jtx::page {
namespace {

struct Bar {
    const char* column;
    const char* legend;
    const char* colour;
};

constexpr std::array bars{Bar{"jtx", "jtx (atomic)", "#1f6fb4"},
                          Bar{"Tuned", "Tuned code (not atomic)", "#8c8c8c"},
                          Bar{"Usual", "Usual code (not atomic)", "#e0a030"}};

// In pixels.
constexpr int names_width = 290;
constexpr int panel_width = 290;
constexpr int longest_bar = 220;
constexpr int top = 64;
constexpr int bar_height = 11;
constexpr int row_height = 44;

void draw_text(std::ostream& svg, int x, int y, std::string text, const std::string& style = {}) {
    std::erase(text, '`');
    svg << "<text x='" << x << "' y='" << y << "' " << style << ">" << text << "</text>\n";
}

void draw_box(std::ostream& svg, int x, int y, int width, int height, const char* colour) {
    svg << "<rect x='" << x << "' y='" << y << "' width='" << width << "' height='" << height
        << "' fill='" << colour << "'/>\n";
}

void draw_panel(std::ostream& svg, int left, const std::string& title, const Table& table) {
    double longest = 0;
    for (const auto& row : table.rows) {
        for (const auto& bar : bars) {
            longest = std::max(longest, row.by_column.at(bar.column).value);
        }
    }
    draw_text(svg, left, top - 12, title, "font-weight='bold'");
    int row_top = top;
    for (const auto& row : table.rows) {
        int y = row_top;
        for (const auto& bar : bars) {
            const auto& time = row.by_column.at(bar.column);
            const int length = std::max(1, static_cast<int>(time.value / longest * longest_bar));
            draw_box(svg, left, y, length, bar_height - 1, bar.colour);
            draw_text(svg, left + length + 4, y + bar_height - 2, time.text, "font-size='10'");
            y += bar_height;
        }
        row_top += row_height;
    }
}

}  // namespace

std::string draw_chart(const Table& slow, const Table& fast) {
    const int width = names_width + 2 * panel_width;
    const int height = top + row_height * static_cast<int>(slow.rows.size());
    std::ostringstream svg;
    svg << "<svg xmlns='http://www.w3.org/2000/svg' width='" << width << "' height='" << height
        << "' font-family='sans-serif' font-size='12'>\n";
    draw_box(svg, 0, 0, width, height, "white");
    draw_text(svg, 10, 22, "Time for a commit (shorter is better)", "font-weight='bold'");
    int x = names_width;
    for (const auto& bar : bars) {
        draw_box(svg, x, 12, bar_height, bar_height, bar.colour);
        draw_text(svg, x + bar_height + 5, 22, bar.legend);
        x += 190;
    }
    int y = top + 20;
    for (const auto& row : slow.rows) {
        draw_text(svg, names_width - 10, y, row.name, "text-anchor='end'");
        y += row_height;
    }
    draw_panel(svg, names_width, "Slow disk", slow);
    draw_panel(svg, names_width + panel_width, "Fast disk (on a scale of its own)", fast);
    svg << "</svg>\n";
    return svg.str();
}

}  // namespace jtx::page
