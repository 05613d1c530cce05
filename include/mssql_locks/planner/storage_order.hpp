// PostgreSQL checks uniqueness row by row, so "SET k = k + 1" can work in one order of rows and fail in another.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// Whether an UPDATE may change a unique key, and would on a plain table go through the rows as they are stored. To be
// asked while the relation has PostgreSQL's own paths.
bool needs_storage_order(PlannerInfo* root, RelOptInfo* relation);

} // namespace mssql_locks
