// Puts a WriteScope between each statement that writes and the storage of its tables.
//
// Every path that writes a row ends in the table's and the index's access methods, so those are wrapped, in this
// backend's relation cache. The executor and COPY ask for that before they begin. For everything else, such as a
// partition that a row is routed to or a subscription's changes, the guard trigger does.
#pragma once

#include "mssql_locks/writes/write_scope.hpp"

extern "C" {
#include "nodes/pathnodes.h"
}

namespace mssql_locks {

// To be called once the executor has started.
void intercept_writes(const QueryDesc* query);

// The guard trigger has fired, in an executor that has this memory.
void intercept_unforeseen_write(Relation table, MemoryContext memory);

// The node's state for a table that it has written to. Null if there is no node.
ResultRelInfo* result_relation_of(const ModifyTableState* node, Relation table);

// postgres_fdw finds the rows of a table that has a row trigger by their ctid, which two remote partitions can share.
// So while a statement is planned, the guards of the foreign partitions that it changes are hidden.
PlannedStmt* plan_without_guards(PlannedStmt* (*plan)(Query*, const char*, int, ParamListInfo), Query* query,
                                 const char* source, int options, ParamListInfo parameters);
void hide_guard_from_planner(const PlannerInfo* root, const RelOptInfo* relation);

} // namespace mssql_locks
