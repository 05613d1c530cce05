// Every path through a table's indexes. PostgreSQL matches the clauses and estimates the costs, but discards none: the
// path that locks least is often not the cheapest.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// Makes PostgreSQL's own pass over the indexes find nothing, at next to no cost. The functions below make up for it,
// and take only indexes that have been through this one.
void postpone_index_paths(RelOptInfo* relation);

// Gives the relation the paths that the postponed pass would have.
void add_native_index_paths(PlannerInfo* root, RelOptInfo* relation);

// The paths by the relation's restrictions, the extra clauses and its joins. Some may serve only in a bitmap.
List* find_index_paths(PlannerInfo* root, RelOptInfo* relation, List* indexes, List* extra_clauses);

// The paths, for use in a bitmap, that take some of the clauses, and whichever of the others they can.
List* find_branch_paths(PlannerInfo* root, RelOptInfo* relation, List* indexes, List* clauses, List* others);

// Reads a B-tree from end to end, in the order of the model, which may be null.
IndexPath* make_whole_index_path(PlannerInfo* root, IndexOptInfo* index, const IndexPath* model);

// Whether the path can be an index scan by itself, and whether it can fill a bitmap.
bool gives_rows(const IndexPath* path);
bool gives_bitmap(const IndexPath* path);

bool uses_any(const IndexPath* path, const List* clauses);

} // namespace mssql_locks
