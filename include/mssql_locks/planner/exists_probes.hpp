// For an EXISTS that it cannot turn into a join, as under an OR, PostgreSQL plans both a probe for each row and a hash
// table of the whole subquery, and takes the cheaper at the very end.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// To be called for each relation, enabled or not, that such a condition may belong to.
void prefer_exists_probes(PlannerInfo* root, const RelOptInfo* relation);

} // namespace mssql_locks
