// A decision record, a label or an Xid is either refused, or reads back as it was written.

#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <string>

#include <jtx/records.hpp>

#include "jtx/src/api/xid.hpp"

namespace {

template <class Record>
void check(const std::string& text) {
    try {
        if (to_string(Record::parse(text)) != text) {
            std::abort();
        }
    } catch (const jtx::ResourceError& error) {
        if (error.message().empty()) {
            std::abort();
        }
    }
}

void check_xid(const std::string& global_id, const std::string& deciders) {
    const jtx::Identity resource{1};
    auto xid = jtx::detail::make_xid({}, resource);
    xid.global_id = global_id;
    xid.branch_qualifier += deciders.substr(0, 56);
    const auto label = jtx::detail::read_xid(xid, resource);
    if (label && jtx::detail::make_xid(*label, resource) != xid) {
        std::abort();
    }
}

}  // namespace

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer names it
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
    const std::string input(reinterpret_cast<const char*>(data), size);
    const auto id = to_string(jtx::TransactionId{});
    const auto completed = "1:" + id + ":" + input;
    for (const auto& text : {input, completed}) {
        check<jtx::Decision>(text);
        check<jtx::PreparedBranch>(text);
    }
    check_xid(input, input);
    check_xid(id + input, input);
    return 0;
}
