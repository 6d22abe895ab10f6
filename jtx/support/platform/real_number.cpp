#include "real_number.hpp"

#include <charconv>

#if defined(_WIN32) || (defined(__cpp_lib_to_chars) && !defined(JTX_PLAIN_POSIX))

std::optional<double> jtx::detail::parse_real(std::string_view text) {
    double number = 0;
    const char* const end = text.data() + text.size();
    const auto result = std::from_chars(text.data(), end, number);
    return result.ec == std::errc() && result.ptr == end ? std::optional(number) : std::nullopt;
}

#else

#include <cerrno>
#include <clocale>
#include <cmath>
#include <cstdlib>
#include <new>
#include <string>

#ifdef __APPLE__
#include <xlocale.h>
#endif

std::optional<double> jtx::detail::parse_real(std::string_view text) {
    // Unlike from_chars, strtod takes blanks, a plus sign and hex digits, and obeys the locale.
    if (text.empty() || text.front() == '+' ||
        text.find_first_of(" \f\n\r\t\vxX") != std::string_view::npos) {
        return std::nullopt;
    }
    static const locale_t plain = [] {
        const locale_t made = ::newlocale(LC_ALL_MASK, "C", locale_t{});
        return made != locale_t{} ? made : throw std::bad_alloc();
    }();
    const std::string terminated(text);
    const locale_t own = ::uselocale(plain);
    char* end = nullptr;
    errno = 0;
    const double number = std::strtod(terminated.c_str(), &end);
    const bool out_of_range = errno == ERANGE && (number == 0 || std::isinf(number));
    ::uselocale(own);
    const bool whole = end == terminated.c_str() + terminated.size();
    return whole && !out_of_range ? std::optional(number) : std::nullopt;
}

#endif
