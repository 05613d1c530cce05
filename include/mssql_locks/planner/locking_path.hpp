// The locking scan as a path, and the plan node that is made of it.
#pragma once

#include "mssql_locks/scans/access.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// Whether an UPDATE may change a unique key, and would on a plain table go through the rows as they are stored.
// PostgreSQL checks uniqueness row by row, so "SET k = k + 1" can work in that order and fail in another. To be asked
// while the relation has PostgreSQL's own paths.
bool needs_storage_order(PlannerInfo* root, RelOptInfo* relation);

// Takes the place of one of PostgreSQL's own scan paths. Of the partial ones, it takes only a sequential scan's.
Path* make_locking_path(Path* native, const TableUse& use, Cost penalty);

} // namespace mssql_locks
