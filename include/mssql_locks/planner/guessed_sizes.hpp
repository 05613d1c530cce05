// PostgreSQL takes a function's result, or a temporary table that nobody has analyzed, for hundreds or thousands of
// rows. They stand for T-SQL's table variables, and mostly hold a few.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// Marks such a relation with kHasGuessedSize.
void note_guessed_size(const PlannerInfo* root, RelOptInfo* relation, const RangeTblEntry* entry);

// What probing for the relation's rows may seem to cost more than a scan.
Cost worth_of_probes(const RelOptInfo* relation);

} // namespace mssql_locks
