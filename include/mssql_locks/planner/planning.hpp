// Puts locking scans into the plans of statements that read enabled tables.
//
// A read that needs no row locks keeps PostgreSQL's own plan. Since a cached plan may next run at another isolation
// level, such a plan carries its query along, to be planned again.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

void install_planner_hooks();

// Like the hints, this mark lies in a field that only references to a WITH query use.
inline bool is_read_natively(const RangeTblEntry* entry) {
    return entry->rtekind == RTE_RELATION && entry->self_reference;
}

// Gives a query whose plan reads natively one that locks.
void plan_again_with_locks(QueryDesc* query, int& executor_flags);

} // namespace mssql_locks
