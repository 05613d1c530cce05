// PostgreSQL's relation lock comes before any of ours. The other order would deadlock DDL against readers.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Takes it for the transaction, within one of our time-outs.
void lock_natively(Oid relation, int timeout, LOCKMODE mode = AccessShareLock);

// For the transaction that is in the way on this row, likewise.
void wait_natively(TransactionId transaction, Relation table, ItemPointerData row_id, int timeout);

} // namespace mssql_locks
