// One of PostgreSQL's scan paths, before it is known whether a locking scan may take it.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/planner/reach.hpp"

namespace mssql_locks {

struct Candidate {
    Path* path;
    Reach reach;
    List* indexes = NIL; // the OIDs of those that it reads
    bool misses_hint = false;
};

using Candidates = ContextArray<Candidate>;

inline Candidate candidate_of(PlannerInfo* root, IndexPath* path) {
    return {&path->path, reach_of(root, path), list_make1_oid(path->indexinfo->indexoid)};
}

// Whether it runs without values from the outer side of a join.
inline bool stands_alone(const Path* path) {
    return bms_equal(PATH_REQ_OUTER(path), path->parent->lateral_relids);
}

} // namespace mssql_locks
