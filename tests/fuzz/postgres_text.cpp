// Any bytes, taken as SQL, as a url and as a prepared transaction's name, are read or refused.

#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <string>

#include <jtx/sql.hpp>

#include "connection/url.hpp"
#include "stored/prepared.hpp"
#include "transaction/sql_text.hpp"

namespace {

template <class Refusal, class Read>
void allowing(Read read) {
    try {
        read();
    } catch (const Refusal&) {
        return;
    }
}

}  // namespace

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer's name
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
    using namespace jtx::detail::postgres;
    const std::string text(reinterpret_cast<const char*>(data), size);
    allowing<jtx::UsageError>([&] { summarize(text); });
    allowing<jtx::UsageError>([&] {
        const std::array<std::string_view, 2> names{"a", "b"};
        jtx::detail::number_parameters(text, find_parameters(text), names);
    });
    allowing<jtx::UsageError>([&] { check_url(text); });
    allowing<jtx::ResourceError>([&] {
        if (const auto label = parse_gid(text);
            label && parse_gid(make_gid(*label, "1")) != label) {
            std::abort();
        }
    });
    return 0;
}
