#pragma once

#include <ostream>
#include <string>
#include <vector>

#include <gmock/gmock.h>

#include "support/child_process.hpp"
#include "support/temp_dir.hpp"

namespace jtx::test {

/// How a program ended, and what it wrote to both of its streams.
struct Ended {
    int code;
    std::string output;

    friend std::ostream& operator<<(std::ostream& out, const Ended& ended) {
        return out << "exit code " << ended.code << " after\n" << ended.output;
    }
};

inline Ended run_program(const std::vector<std::string>& command) {
    const TempDir folder;
    const int code = ChildProcess(command, folder / "output").wait();
    return {code, read_file(folder / "output").value_or("")};
}

inline auto exits_with(int code, const std::string& text = {}) {
    return testing::AllOf(testing::Field("code", &Ended::code, code),
                          testing::Field("output", &Ended::output, testing::HasSubstr(text)));
}

}  // namespace jtx::test
