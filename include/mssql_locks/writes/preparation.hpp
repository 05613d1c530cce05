// Hides guard triggers from what PostgreSQL decides before a statement writes anything.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "optimizer/planner.h"
}

namespace mssql_locks {

// postgres_fdw finds the rows of a table that has a row trigger by their ctid, which two remote partitions can share.
// `plan` calls the second function for each table.
PlannedStmt* plan_without_guards(planner_hook_type plan, Query* query, const char* source, int options,
                                 ParamListInfo parameters);
void hide_guard_from_planner(const PlannerInfo* root, const RelOptInfo* relation);

// Beside a BEFORE UPDATE trigger, every generated column counts as updated.
void start_without_guards(ExecutorStart_hook_type start, QueryDesc* query, int flags);

} // namespace mssql_locks
