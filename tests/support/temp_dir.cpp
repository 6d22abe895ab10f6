#include "temp_dir.hpp"

#include <fstream>
#include <random>
#include <sstream>
#include <system_error>

#include "child_process.hpp"
#include "support/text.hpp"

namespace jtx::test {

namespace fs = std::filesystem;

TempDir::TempDir() : owner_(process_id()) {
    std::random_device random;
    do {
        path_ = fs::canonical(fs::temp_directory_path()) / ("jtx-" + detail::to_hex(random(), 6));
    } while (!fs::create_directory(path_));
    fs::permissions(path_, fs::perms::owner_all);
}

TempDir::~TempDir() {
    if (owner_ == process_id()) {
        std::error_code ignored;
        fs::remove_all(path_, ignored);
    }
}

std::optional<std::string> read_file(const fs::path& path) {
    const std::ifstream in(path, std::ios::binary);
    if (!in) {
        return std::nullopt;
    }
    std::ostringstream bytes;
    bytes << in.rdbuf();
    return bytes.str();
}

void write_file(const fs::path& path, std::string_view bytes) {
    fs::create_directories(path.parent_path());
    std::ofstream out(path, std::ios::binary);
    out.exceptions(std::ios::failbit | std::ios::badbit);
    out << bytes;
    out.close();
}

}  // namespace jtx::test
