// Makes a join probe an enabled table by key, where PostgreSQL would find it cheaper to read and hash all of it.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/pathnodes.h"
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

} // namespace mssql_locks
