// A sub-select that locks rows and has a LIMIT picks other rows each time it runs, and a join may run it for each row.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// Moves each into a materialized WITH query, which runs once.
void run_picking_queries_once(Query* query);

// With LIMIT $1, PostgreSQL expects such a query to pick a tenth of its table, and would scan the table to join them.
void expect_few_picked_rows(const PlannerInfo* root, const RelOptInfo* result);

} // namespace mssql_locks
