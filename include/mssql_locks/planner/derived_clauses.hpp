// Conditions that an index can seek on, derived from ones that it cannot. They only ever serve as index conditions: the
// original stays as a filter, so a derived one may let too many rows through, but never too few.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// Takes and returns RestrictInfos.
List* derive_clauses(PlannerInfo* root, RelOptInfo* relation, const List* clauses);

// The same for the conditions that join the relation to others.
List* derive_join_clauses(PlannerInfo* root, RelOptInfo* relation);

} // namespace mssql_locks
