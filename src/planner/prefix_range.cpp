#include "mssql_locks/planner/prefix_range.hpp"

extern "C" {
#include "utils/varlena.h"
}

namespace mssql_locks {

namespace {

using Strings = ContextArray<std::string_view>;

// A longer prefix would narrow the range no further in practice.
constexpr int kLongestPrefix = 256;
constexpr pg_wchar kNeighbours = 32;

std::string_view joined(std::string_view a, std::string_view b) {
    char* both = allocate_array<char>(a.size() + b.size() + 1);
    std::copy(b.begin(), b.end(), std::copy(a.begin(), a.end(), both));
    return {both, a.size() + b.size()};
}

std::string_view clipped(std::string_view text, int bytes) {
    return text.substr(0, pg_mbcliplen(text.data(), static_cast<int>(text.size()), bytes));
}

std::string_view without_last(std::string_view text) {
    return clipped(text, static_cast<int>(text.size()) - 1);
}

bool begins_with(std::string_view text, std::string_view start) {
    return text.substr(0, start.size()) == start;
}

// Each string with the prefix begins with the whole units of one of these: the prefix, or the prefix and the rest of
// a contraction that starts in it. In Czech, those of "c" are "c" and "ch".
Strings keys_of_stems(std::string_view prefix, const CollationOrder& order) {
    Strings keys;
    keys.push_back(order.primary_key(prefix));
    for (const std::string_view contraction : order.contractions()) {
        for (std::size_t size = 1; size < contraction.size() && size <= prefix.size(); ++size) {
            if (contraction[size - 1] == prefix.back() && begins_with(contraction, prefix.substr(prefix.size() - size)))
                keys.push_back(order.primary_key(joined(prefix, contraction.substr(size))));
        }
    }
    return keys;
}

// Characters that are likely to sort next to this one. Which do is for the keys to say.
Strings characters_near(std::string_view character, const CollationOrder& order) {
    Strings near;
    const std::string_view common = "0123456789abcdefghijklmnopqrstuvwxyz";
    for (std::size_t at = 0; at < common.size(); ++at)
        near.push_back(common.substr(at, 1));
    const bool is_unicode = GetDatabaseEncoding() == PG_UTF8;
    if (is_unicode) {
        for (const char* after_z : {"\u00e5", "\u00fe", "\u03b1"})
            near.push_back(after_z);
    }
    const auto* bytes = reinterpret_cast<const unsigned char*>(character.data());
    const pg_wchar code = is_unicode ? utf8_to_unicode(bytes) : *bytes;
    if (!order.is_bytewise() &&
        common.substr(10).find(static_cast<char>(pg_ascii_tolower(*bytes))) != std::string_view::npos)
        return near;
    // No blank, which a char(n) would lose.
    for (pg_wchar other = std::max<pg_wchar>(code, '!' + kNeighbours) - kNeighbours; other <= code + kNeighbours;
         ++other) {
        const bool is_surrogate = is_utf16_surrogate_first(other) || is_utf16_surrogate_second(other);
        if (is_unicode ? is_valid_unicode_codepoint(other) && !is_surrogate
                       : !IS_HIGHBIT_SET(other) && other <= UCHAR_MAX)
            near.push_back(reinterpret_cast<char*>(
                unicode_to_utf8(other, allocate_array<unsigned char>(MAX_MULTIBYTE_CHAR_LEN + 1))));
    }
    return near;
}

// Keeps the tightest bounds among the strings that it is shown.
class BoundFinder {
public:
    BoundFinder(std::string_view prefix, const CollationOrder& order)
        : order_(order), stems_(keys_of_stems(prefix, order)) {}

    void consider(std::string_view text) {
        const std::string_view key = order_.primary_key(text);
        const auto is_below = [&](std::string_view stem) { return key < stem; };
        const auto is_above = [&](std::string_view stem) { return key > stem && !begins_with(key, stem); };
        if (key > low_key_ && std::all_of(stems_.begin(), stems_.end(), is_below))
            std::tie(range_.low, low_key_) = std::pair(text, key);
        if ((!range_.high || key < high_key_) && std::all_of(stems_.begin(), stems_.end(), is_above))
            std::tie(range_.high, high_key_) = std::pair(text, key);
    }

    const PrefixRange& range() const { return range_; }

private:
    const CollationOrder& order_;
    Strings stems_;
    PrefixRange range_;
    std::string_view low_key_;
    std::string_view high_key_;
};

// Asks the comparison that the index uses, with which a library's sort keys have been known to disagree.
bool holds(const PrefixRange& range, std::string_view text, Oid collation) {
    const auto is_after = [&](std::string_view bound) {
        return varstr_cmp(bound.data(), static_cast<int>(bound.size()), text.data(), static_cast<int>(text.size()),
                          collation) > 0;
    };
    return (range.low.empty() || !is_after(range.low)) && (!range.high || is_after(*range.high));
}

} // namespace

std::string_view fixed_prefix_of(std::string_view pattern, bool is_padded) {
    char* prefix = allocate_array<char>(pattern.size() + 1);
    std::size_t size = 0;
    for (std::size_t at = 0; at < pattern.size() && pattern[at] != '%' && pattern[at] != '_'; ++at) {
        if (pattern[at] == '\\' && ++at == pattern.size())
            break;
        prefix[size++] = pattern[at];
    }
    std::string_view result = clipped({prefix, size}, kLongestPrefix);
    while (is_padded && !result.empty() && result.back() == ' ')
        result.remove_suffix(1);
    return result;
}

PrefixRange range_of_prefix(std::string_view prefix, Oid collation) {
    const CollationOrder* order = CollationOrder::of(collation);
    if (order == nullptr)
        return {};
    prefix = order->settled_part(prefix);
    if (prefix.empty())
        return {};
    BoundFinder finder(prefix, *order);
    for (std::string_view rest = prefix; !rest.empty() && !finder.range().high;) {
        CHECK_FOR_INTERRUPTS();
        const std::string_view head = without_last(rest);
        for (const std::string_view character : characters_near(rest.substr(head.size()), *order))
            finder.consider(joined(head, character));
        finder.consider(head);
        rest = head;
    }
    if (order->is_bytewise())
        return {prefix, finder.range().high};
    // The lower bound is not the prefix, since ties are broken in too many ways: French compares accents from the end.
    // So it comes as close from below as it can.
    const std::string_view low = finder.range().low;
    for (const std::string_view character : characters_near(prefix.substr(without_last(prefix).size()), *order))
        finder.consider(joined(low, joined(character, character)));
    return holds(finder.range(), prefix, collation) ? finder.range() : PrefixRange{};
}

} // namespace mssql_locks
