// PostgreSQL's relation lock comes before any of ours. The other order would deadlock DDL against readers.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Takes it for the transaction, within one of our time-outs.
void lock_natively(Oid relation, int timeout, LOCKMODE mode = AccessShareLock);

} // namespace mssql_locks
