// The ways in which a locking scan can read a table, and which of them is to be preferred.
#pragma once

#include "mssql_locks/scans/access.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// Replaces all of the relation's paths.
void set_locking_paths(PlannerInfo* root, RelOptInfo* relation, const RangeTblEntry* entry, const TableUse& use);

} // namespace mssql_locks
