// A locking clause above a sort keeps only the rows that it returns, as in PostgreSQL.
//
// At READ COMMITTED the scan then reads as any other does, and each row gets its lock as it reaches PostgreSQL's
// LockRows, which checks a row again that has changed meanwhile. The higher levels keep all that they read in any case.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// To be called once the executor has started, in its memory.
void put_off_row_locks(const QueryDesc* query);

// Whether a node hands each row of its children on before it asks for the next.
bool passes_rows_on(const Plan* plan);

} // namespace mssql_locks
