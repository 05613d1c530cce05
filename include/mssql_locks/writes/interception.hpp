// Puts a TableWriter between a statement and a table's storage.
//
// Every path that writes a row ends in the table's and the index's access methods, so those are wrapped, in this
// backend's relation cache and for as long as the statement runs. The executor and COPY ask for that before they begin.
// For everything else, such as a partition that a row is routed to or a subscription's changes, the guard trigger does.
#pragma once

#include "mssql_locks/hints/parser/hint_set.hpp"
#include "mssql_locks/writes/table_writer.hpp"

namespace mssql_locks {

void end_writes_with_transaction(XactEvent event);
void end_writes_with_subtransaction(SubXactEvent event, SubTransactionId id);
void wrap_again(Oid changed);
void intercept_targets(const QueryDesc* query);

struct WriteStatement {
    HintSet hints;
    bool is_bulk_load = false;
    bool handles_conflicts = false; // ON CONFLICT
    ReferenceId reference{};
};

// Lasts until the scope is reset or deleted. For a partitioned table, it only notes how to treat the partitions.
void intercept_writes(Relation table, const WriteStatement& statement, MemoryContext scope);

// Does nothing if the scope has intercepted the table already.
void intercept_unforeseen_writes(Relation table, MemoryContext scope);

// Refuses a row that a statement with hints has routed to a foreign partition, where they would be lost.
void check_foreign_write(Relation partition);

// Sets each flag that tells the executor to fire BEFORE ROW triggers, with or without regard to the guard. Such a
// trigger costs a tuple lock, and keeps COPY from inserting in batches.
void count_guard_trigger(TriggerDesc* triggers, bool counts);

} // namespace mssql_locks
