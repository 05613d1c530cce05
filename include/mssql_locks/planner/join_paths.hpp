// Makes a join probe an enabled table by key, where PostgreSQL would find it cheaper to read and hash all of it.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "optimizer/paths.h"
}

namespace mssql_locks {

// One way to split a join, for which PostgreSQL has just added its paths.
struct JoinSplit {
    RelOptInfo* join;
    RelOptInfo* outer;
    RelOptInfo* inner;
    JoinType type;
    JoinPathExtraData* details;
};

void prefer_probes(PlannerInfo* root, const JoinSplit& split);

// Runs the search for a join order, or PostgreSQL's own if that is null, so that prefer_probes() hears of every split.
// That is safe only if no other library hears of them.
RelOptInfo* search_joins(join_search_hook_type search, PlannerInfo* root, int levels, List* relations, bool is_alone);

} // namespace mssql_locks
