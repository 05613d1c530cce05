// T-SQL's UPDATE TOP (1) and its updatable WITH query can only be ported as a sub-select, where READPAST alone would
// let two workers pick the same row.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Adds UPDLOCK to READPAST in each sub-select that picks the rows for an UPDATE or DELETE of the same table.
void add_update_locks_to_read_past(Query* query);

} // namespace mssql_locks
