// PostgreSQL answers "k = 1 OR k = 2" with bitmaps, which guard no gap. It implies "k IN (1, 2)", which can seek.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// A RestrictInfo for each column of the index that every arm of an OR sets equal to a value.
List* lists_implied_by_ors(PlannerInfo* root, IndexOptInfo* index);

// Before 17, PostgreSQL prefers a path that leaves out the IN lists on an index's later columns, since its own scan
// would lose its order by them. Ours keeps it, and would lock the rows in between.
void seek_on_later_lists(IndexPath* path);

} // namespace mssql_locks
