// Which statements must read their snapshot whatever the level, and what a SNAPSHOT transaction cannot read.
#pragma once

#include "mssql_locks/backend/utility_call.hpp"

namespace mssql_locks {

// Runs an ALTER TABLE, during which PostgreSQL may validate foreign keys.
void run_with_validation(const UtilityCall& call);

// Such a query compares two tables as of one snapshot, which PostgreSQL has chosen.
bool is_validation_query(const char* source);

// To be called after each has run. A snapshot is imported in order to be read.
void note_snapshot_import(const Node* command);

// Raises SQL Server's 3951 or 3961 if the transaction cannot use the table, or those of the statement, at SNAPSHOT.
void check_snapshot_access(Oid table, Snapshot snapshot);
void check_snapshot_access(const QueryDesc* query);

} // namespace mssql_locks
