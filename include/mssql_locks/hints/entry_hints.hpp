// Where table hints travel from the parser to the executor.
#pragma once

#include "mssql_locks/backend/postgres.hpp"
#include "mssql_locks/hints/parser/hint_set.hpp"

namespace mssql_locks {

// A range table entry has no room for extensions, so the hints lie in a field that only references to a WITH query use.
// PostgreSQL copies it with the entry: into cached queries and plans, from a parent to its partitions, and from a view
// to the subquery that replaces it. It is not written to stored definitions. A reference to a WITH query has them in
// a field of transition tables instead.
inline HintSet hints_of(const RangeTblEntry* entry) {
    return HintSet(entry->rtekind == RTE_CTE ? static_cast<std::uint32_t>(entry->enrtuples) : entry->ctelevelsup);
}

inline void set_hints(RangeTblEntry* entry, HintSet hints) {
    if (entry->rtekind == RTE_CTE)
        entry->enrtuples = hints.bits();
    else
        entry->ctelevelsup = hints.bits();
}

// The text of the comments that hold INDEX, FORCESEEK or FORCESCAN, or null. It lies in a field that only references to
// a trigger's transition table use, and travels in the same way.
inline const char* path_hints_of(const RangeTblEntry* entry) {
    return entry->rtekind == RTE_NAMEDTUPLESTORE ? nullptr : entry->enrname;
}

inline void set_path_hints(RangeTblEntry* entry, const char* text) {
    Assert(entry->rtekind != RTE_NAMEDTUPLESTORE);
    entry->enrname = text == nullptr ? nullptr : MemoryContextStrdup(GetMemoryChunkContext(entry), text);
}

} // namespace mssql_locks
