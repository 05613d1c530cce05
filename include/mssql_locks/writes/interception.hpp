// Puts a WriteScope between each statement that writes and the storage of its tables.
//
// Every path that writes a row ends in the table's and the index's access methods, so those are wrapped, in this
// backend's relation cache. The executor and COPY ask for that before they begin. For everything else, such as a
// partition that a row is routed to or a subscription's changes, the guard trigger does.
#pragma once

#include "mssql_locks/writes/write_scope.hpp"

namespace mssql_locks {

// To be called once the executor has started.
void intercept_writes(const QueryDesc* query);

// The guard trigger has fired, in an executor that has this memory.
void intercept_unforeseen_write(Relation table, MemoryContext memory);

// The node's state for a table that it has written to. Null if there is no node.
ResultRelInfo* result_relation_of(const ModifyTableState* node, Relation table);

} // namespace mssql_locks
