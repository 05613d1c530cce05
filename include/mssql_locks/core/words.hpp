// Matching keywords the way T-SQL does: ASCII, in any letter case.
#pragma once

#include <algorithm>
#include <array>
#include <optional>
#include <string_view>

namespace mssql_locks {

constexpr std::string_view trim_blanks(std::string_view text) {
    constexpr std::string_view blanks = " \t\r\n";
    const std::size_t first = text.find_first_not_of(blanks);
    if (first == std::string_view::npos)
        return {};
    return text.substr(first, text.find_last_not_of(blanks) - first + 1);
}

constexpr char ascii_upper(char c) {
    return c >= 'a' && c <= 'z' ? static_cast<char>(c - 'a' + 'A') : c;
}

inline bool same_word(std::string_view a, std::string_view b) {
    return std::equal(a.begin(), a.end(), b.begin(), b.end(),
                      [](char x, char y) { return ascii_upper(x) == ascii_upper(y); });
}

// The enumerator whose name the text is, apart from case and outer blanks.
template <class Enum, std::size_t Count>
std::optional<Enum> find_word(const std::array<const char*, Count>& names, std::string_view text) {
    text = trim_blanks(text);
    for (std::size_t i = 0; i < Count; ++i) {
        if (same_word(text, names[i]))
            return static_cast<Enum>(i);
    }
    return std::nullopt;
}

} // namespace mssql_locks
