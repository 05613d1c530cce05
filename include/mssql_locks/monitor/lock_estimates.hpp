// What the planner is told about sys.dm_tran_locks.
//
// Left alone, it expects 1,000 rows of a function, and one in 200 of those to pass each condition. With a single row in
// view, it would run through the other side of a join once for each lock.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "utils/selfuncs.h"
}

namespace mssql_locks {

// Supplies statistics and returns true, if the entry lists the locks.
bool estimate_lock_column(const RangeTblEntry& entry, AttrNumber column, VariableStatData& estimate);

} // namespace mssql_locks
