// The hints in a view's definition.
//
// PostgreSQL stores a view without its comments, but with each table's alias, and prints that wherever it prints the
// view. So the hints become part of the alias: FROM orders "mssql(NOLOCK) o". Whatever keeps the view keeps them.
#pragma once

#include "mssql_locks/hints/entry_hints.hpp"

namespace mssql_locks {

struct StoredHints {
    HintSet hints;
    const char* path_hints = nullptr;
};

inline constexpr std::string_view kStoredHintsPrefix = "mssql(";

inline bool has_stored_hints(const RangeTblEntry* entry) {
    return entry->alias != nullptr &&
           strncmp(entry->alias->aliasname, kStoredHintsPrefix.data(), kStoredHintsPrefix.size()) == 0;
}

// Writes the hints into the entry's alias. False if the index hints are left out, for want of room.
bool store_hints(RangeTblEntry* entry, StoredHints hints);

// Reads them, and gives the entry its own alias back.
StoredHints take_stored_hints(RangeTblEntry* entry);

} // namespace mssql_locks
