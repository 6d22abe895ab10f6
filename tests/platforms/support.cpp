#include "support.hpp"

#include <algorithm>
#include <iostream>
#include <map>
#include <utility>

namespace jtx::test {
namespace {

std::string own_program;

std::map<std::string, Role::Body>& roles() {
    static std::map<std::string, Role::Body> all;
    return all;
}

int play(const std::string& role) try {
    roles().at(role)(detail::path_from_utf8(detail::environment_variable("JTX_FOLDER").value()));
    return testing::Test::HasFailure() ? 1 : 0;
} catch (const std::exception& error) {
    std::cerr << role << ": " << error.what() << '\n';
    return 1;
}

}  // namespace

Role::Role(std::string name, Body body) : name_(std::move(name)) {
    roles().emplace(name_, std::move(body));
}

std::unique_ptr<ChildProcess> Role::start(const fs::path& folder, const fs::path& log) const {
    set_environment("JTX_FOLDER", to_utf8(folder));
    return std::make_unique<ChildProcess>(std::vector<std::string>{own_program, "--role", name_},
                                          log);
}

std::vector<std::string> names_in(const fs::path& folder) {
    std::vector<std::string> names;
    for (const auto& entry : fs::directory_iterator(folder)) {
        names.push_back(to_utf8(entry.path().filename()));
    }
    std::erase(names, ".jtx");
    std::ranges::sort(names);
    return names;
}

}  // namespace jtx::test

int main(int argc, char** argv) {
    if (argc == 3 && std::string_view(argv[1]) == "--role") {
        return jtx::test::play(argv[2]);
    }
    jtx::test::own_program = argv[0];
    testing::InitGoogleMock(&argc, argv);
    return RUN_ALL_TESTS();
}
