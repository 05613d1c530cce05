// Reads min() and max() from the end of an index, however small the table: the aggregate would pass every row.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// To be called with the paths of an enabled table, before PostgreSQL can discard that plan for its cost.
void keep_min_max_path(PlannerInfo* root);

// To be called once the aggregate's other paths are there.
void prefer_min_max_path(RelOptInfo* aggregate);

} // namespace mssql_locks
