// INDEX, FORCESEEK and FORCESCAN: the hints that choose how a table is read. Nothing here allocates or throws.
#pragma once

#include "mssql_locks/hints/parser/lexer.hpp"

#include <array>
#include <cstddef>
#include <string_view>

namespace mssql_locks {

// As many as an index has columns.
class HintedNames {
public:
    bool add(HintedName name) {
        if (size_ == names_.size())
            return false;
        names_[size_++] = name;
        return true;
    }

    bool empty() const { return size_ == 0; }
    std::size_t size() const { return size_; }
    const HintedName* begin() const { return names_.data(); }
    const HintedName* end() const { return names_.data() + size_; }

private:
    std::array<HintedName, 32> names_{};
    std::size_t size_ = 0;
};

struct PathHints {
    HintedNames indexes;      // by name or by number, from INDEX and from FORCESEEK(index(columns))
    HintedNames seek_columns; // from the latter
    bool forces_seek = false;
    bool forces_scan = false;
    bool is_garbled = false; // some arguments are no list of names

    bool empty() const { return indexes.empty() && !forces_seek && !forces_scan && !is_garbled; }
};

// Picks them out of a comment that parse_hint_comment() has accepted. The names point into the text.
PathHints parse_path_hints(std::string_view text);

} // namespace mssql_locks
