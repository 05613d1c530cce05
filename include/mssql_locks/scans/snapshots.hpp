// Which snapshot a statement reads, and what a SNAPSHOT transaction cannot read.
#pragma once

#include "mssql_locks/backend/utility_call.hpp"
#include "mssql_locks/scans/isolation.hpp"

namespace mssql_locks {

// Runs an ALTER TABLE, during which PostgreSQL may validate foreign keys.
void run_with_validation(const UtilityCall& call);

// Such a query compares two tables as of one snapshot, which PostgreSQL has chosen.
bool is_validation_query(const char* source);

// Runs a SET. PostgreSQL's refusal of a late SET TRANSACTION gets a hint.
void run_set(const UtilityCall& call);

// To be called after each has run, for those that begin a transaction or import its snapshot.
void note_transaction_command(const Node* command);

// To be called with each event of a transaction.
void follow_own_snapshot(XactEvent event);

// Raises SQL Server's 3951 or 3961 if the transaction cannot use the table, or those of the statement, at SNAPSHOT.
void check_snapshot_access(Oid table, Snapshot snapshot);
void check_snapshot_access(const QueryDesc* query);

// What a scan of an enabled table reads at this level: the statement's snapshot, unless needs_own_snapshot().
Snapshot snapshot_for(Level level, const EState& executor);

// Workers get no snapshot but the statement's, so a statement whose scans may need another runs without them.
void forgo_workers_for_own_snapshot(QueryDesc* query, bool has_hints);

// Raises 3960 if the row is newer than a snapshot of the transaction's that PostgreSQL does not know.
void check_own_snapshot_sees(Relation table, TupleTableSlot* row);

} // namespace mssql_locks
