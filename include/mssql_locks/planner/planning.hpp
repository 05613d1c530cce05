// Puts locking scans into the plans of statements that read enabled tables.
//
// A read that needs no row locks keeps PostgreSQL's own plan. Since a cached plan may next run at another isolation
// level, such a plan carries its query along, to be planned again.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "optimizer/planner.h"
}

namespace mssql_locks {

// `plan` is PostgreSQL's planner, which calls the next two for each table, and the third for each later step.
PlannedStmt* plan_with_locks(planner_hook_type plan, Query* query, const char* source, int options,
                             ParamListInfo parameters);
void prepare_relation(PlannerInfo* root, RelOptInfo* relation);
void replace_paths(PlannerInfo* root, RelOptInfo* relation, Index position, const RangeTblEntry* entry);
void adjust_upper_paths(const PlannerInfo* root, UpperRelationKind step, RelOptInfo* result);

// For a query that reads its snapshot at every level.
PlannedStmt* plan_without_locks(planner_hook_type plan, Query* query, const char* source, int options,
                                ParamListInfo parameters);

// Gives a query whose plan reads natively one that locks.
void plan_again_with_locks(QueryDesc* query, int& executor_flags);

} // namespace mssql_locks
