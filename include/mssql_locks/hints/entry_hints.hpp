// Where table hints travel from the parser to the executor.
#pragma once

#include "mssql_locks/backend/postgres.hpp"
#include "mssql_locks/hints/parser/hint_set.hpp"

namespace mssql_locks {

// A range table entry has no room for extensions, so the hints lie in a field that only references to a WITH query use.
// PostgreSQL copies it with the entry: into cached queries and plans, from a parent to its partitions, and from a view
// to the subquery that replaces it. It is not written to stored definitions.
inline HintSet hints_of(const RangeTblEntry* entry) {
    return entry->rtekind == RTE_CTE ? HintSet{} : HintSet(entry->ctelevelsup);
}

inline void set_hints(RangeTblEntry* entry, HintSet hints) {
    Assert(entry->rtekind != RTE_CTE);
    entry->ctelevelsup = hints.bits();
}

} // namespace mssql_locks
