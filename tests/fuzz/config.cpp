// Any bytes either configure a manager or are refused with a UsageError.

#include <cstddef>
#include <cstdint>
#include <string_view>

#include "resources/config/src/document.hpp"

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer's name
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
    jtx::JtxTransactionManager manager;
    try {
        jtx::detail::config::apply(manager, {reinterpret_cast<const char*>(data), size},
                                   "jtx.json");
    } catch (const jtx::UsageError&) {
        return 0;
    }
    return 0;
}
