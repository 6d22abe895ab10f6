#pragma once

#include <cstddef>
#include <type_traits>

// Finds the types of a plain struct's fields, so that a row can be read into it.

namespace jtx::detail {

inline constexpr std::size_t max_fields = 26;

struct AnyField {
    template <class T>
    operator T&&() const;
};

template <class Struct, class... Fields>
constexpr std::size_t count_fields() {
    if constexpr (sizeof...(Fields) <= max_fields &&
                  requires { Struct{Fields{}..., AnyField{}}; }) {
        return count_fields<Struct, Fields..., AnyField>();
    } else {
        return sizeof...(Fields);
    }
}

template <class... Types>
struct TypeList {};

template <class... Fields>
TypeList<Fields...> types_of(const Fields&... /*fields*/) {
    return {};
}

template <class Struct>
auto field_types(const Struct& row) {
    constexpr auto count = count_fields<Struct>();
    static_assert(count >= 1 && count <= max_fields, "a row's struct has from 1 to 26 fields");
#define JTX_FIELDS(number, ...)          \
    if constexpr (count == (number)) {   \
        const auto& [__VA_ARGS__] = row; \
        return types_of(__VA_ARGS__);    \
    }
    JTX_FIELDS(1, a)
    JTX_FIELDS(2, a, b)
    JTX_FIELDS(3, a, b, c)
    JTX_FIELDS(4, a, b, c, d)
    JTX_FIELDS(5, a, b, c, d, e)
    JTX_FIELDS(6, a, b, c, d, e, f)
    JTX_FIELDS(7, a, b, c, d, e, f, g)
    JTX_FIELDS(8, a, b, c, d, e, f, g, h)
    JTX_FIELDS(9, a, b, c, d, e, f, g, h, i)
    JTX_FIELDS(10, a, b, c, d, e, f, g, h, i, j)
    JTX_FIELDS(11, a, b, c, d, e, f, g, h, i, j, k)
    JTX_FIELDS(12, a, b, c, d, e, f, g, h, i, j, k, l)
    JTX_FIELDS(13, a, b, c, d, e, f, g, h, i, j, k, l, m)
    JTX_FIELDS(14, a, b, c, d, e, f, g, h, i, j, k, l, m, n)
    JTX_FIELDS(15, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o)
    JTX_FIELDS(16, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p)
    JTX_FIELDS(17, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q)
    JTX_FIELDS(18, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r)
    JTX_FIELDS(19, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s)
    JTX_FIELDS(20, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t)
    JTX_FIELDS(21, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u)
    JTX_FIELDS(22, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u, v)
    JTX_FIELDS(23, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u, v, w)
    JTX_FIELDS(24, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u, v, w, x)
    JTX_FIELDS(25, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u, v, w, x, y)
    JTX_FIELDS(26, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u, v, w, x, y, z)
#undef JTX_FIELDS
}

}  // namespace jtx::detail
