#include "mssql_locks/hints/parser/folding.hpp"

#include <algorithm>
#include <array>
#include <string_view>

namespace mssql_locks {

namespace {

struct StandIn {
    char32_t first;
    char32_t last;
    std::string_view ascii;
};

constexpr std::array<StandIn, 27> kStandIns = {{
    // Unicode's White_Space
    {0x85, 0x85, " "},
    {0xA0, 0xA0, " "},
    {0x1680, 0x1680, " "},
    {0x2000, 0x200A, " "},
    {0x2028, 0x2029, " "},
    {0x202F, 0x202F, " "},
    {0x205F, 0x205F, " "},
    {0x3000, 0x3000, " "},
    // The soft hyphen, zero-width characters, marks of direction and the byte order mark
    {0xAD, 0xAD, ""},
    {0x34F, 0x34F, ""},
    {0x61C, 0x61C, ""},
    {0x180E, 0x180E, ""},
    {0x200B, 0x200F, ""},
    {0x202A, 0x202E, ""},
    {0x2060, 0x206F, ""},
    {0xFEFF, 0xFEFF, ""},
    // Ideographic, small and full-width punctuation
    {0x3001, 0x3001, ","},
    {0xFE50, 0xFE51, ","},
    {0xFE59, 0xFE59, "("},
    {0xFE5A, 0xFE5A, ")"},
    {0xFF08, 0xFF08, "("},
    {0xFF09, 0xFF09, ")"},
    {0xFF0C, 0xFF0C, ","},
    {0xFF1D, 0xFF1D, "="},
    {0xFF3B, 0xFF3B, "["},
    {0xFF3D, 0xFF3D, "]"},
    {0xFF64, 0xFF64, ","},
}};

struct Character {
    char32_t code;
    std::size_t length;
};

// A byte that begins no sequence stands for itself, as in Latin-1.
Character first_character(std::string_view text) {
    const auto lead = static_cast<unsigned char>(text.front());
    const std::size_t length = lead >= 0xF0 ? 4 : lead >= 0xE0 ? 3 : lead >= 0xC0 ? 2 : 1;
    if (length == 1 || length > text.size())
        return {lead, 1};
    char32_t code = lead & (0x7FU >> length);
    for (const char byte : text.substr(1, length - 1)) {
        if ((static_cast<unsigned char>(byte) & 0xC0U) != 0x80U)
            return {lead, 1};
        code = (code << 6U) | (static_cast<unsigned char>(byte) & 0x3FU);
    }
    return {code, length};
}

const StandIn* find_stand_in(char32_t code) {
    if (code < kStandIns.front().first)
        return nullptr;
    const auto* found = std::find_if(kStandIns.begin(), kStandIns.end(),
                                     [code](const StandIn& it) { return it.first <= code && code <= it.last; });
    return found == kStandIns.end() ? nullptr : found;
}

} // namespace

std::size_t fold_to_ascii(char* text, std::size_t size) {
    std::size_t folded_size = 0;
    std::string_view closer; // of the name that we are in
    for (std::string_view rest(text, size); !rest.empty();) {
        const Character character = first_character(rest);
        std::string_view spelling = rest.substr(0, character.length);
        rest.remove_prefix(character.length);
        if (const StandIn* stand_in = find_stand_in(character.code);
            stand_in != nullptr && (closer.empty() || stand_in->ascii == closer))
            spelling = stand_in->ascii;
        if (closer.empty() && spelling == "[")
            closer = "]";
        else if (closer.empty() && spelling == "\"" && rest.find('"') != std::string_view::npos)
            closer = "\"";
        else if (spelling == closer)
            closer = {};
        for (const char byte : spelling)
            text[folded_size++] = byte;
    }
    return folded_size;
}

} // namespace mssql_locks
