#include "temp_dir.hpp"

#include <cstdlib>
#include <fstream>
#include <sstream>
#include <system_error>

#include <unistd.h>

namespace jtx::test {

namespace fs = std::filesystem;

TempDir::TempDir() : owner_(::getpid()) {
    std::string pattern = fs::temp_directory_path() / "jtx-XXXXXX";
    if (::mkdtemp(pattern.data()) == nullptr) {
        throw std::system_error(errno, std::generic_category(), "mkdtemp");
    }
    path_ = pattern;
}

TempDir::~TempDir() {
    if (owner_ == ::getpid()) {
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
