// Reads any bytes as the log of a root. Each line is also tried with a correct checksum, so that
// the fuzzer gets past that.

#include <cstdint>
#include <cstdlib>
#include <iomanip>
#include <sstream>
#include <string>
#include <string_view>

#include <jtx/errors.hpp>

#include "disk/paths.hpp"
#include "log/ledger.hpp"
#include "log/log_format.hpp"

namespace {

using namespace jtx::detail::files;

void require(bool condition) {
    if (!condition) {
        std::abort();
    }
}

std::string with_checksums(std::string_view text) {
    std::ostringstream log;
    log << encode({.type = Record::Type::header}) << std::hex << std::setfill('0');
    for (const auto line : split(text, '\n')) {
        log << line << ' ' << std::setw(8) << checksum(line) << '\n';
    }
    return log.str();
}

void read_log(std::string_view text) {
    Scan found;
    try {
        found = scan(text, 0);
    } catch (const jtx::ResourceError&) {
        return;
    }
    require(found.length <= text.size());
    Ledger ledger;
    for (const Record& record : found.records) {
        for (const Change& change : record.changes) {
            require(("/" + change.path + "/").find("/../") == std::string::npos);
            require(!is_within(change.path, state_name));
        }
        ledger.add(record);
    }

    // A rewritten log says the same.
    std::string rewritten;
    for (const Record& record : ledger.summary()) {
        rewritten += encode(record);
    }
    const Scan again = scan(rewritten, 0);
    require(!again.torn && again.records == ledger.summary());
    Ledger second;
    for (const Record& record : again.records) {
        second.add(record);
    }
    require(second.summary() == ledger.summary());
}

}  // namespace

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer fixes the name
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
    const std::string text(data, data + size);
    read_log(text);
    read_log(with_checksums(text));
    return 0;
}
