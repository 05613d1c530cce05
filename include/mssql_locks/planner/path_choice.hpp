// Which of a table's paths are removed, because another passes fewer rows and does not cost far more.
#pragma once

#include "mssql_locks/planner/candidates.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// A queue skips the rows that others hold. Of the paths that stand alone, one is always left.
void remove_wide_paths(const PlannerInfo* root, const RelOptInfo* relation, Oid table, bool is_queue,
                       Candidates& candidates);

} // namespace mssql_locks
