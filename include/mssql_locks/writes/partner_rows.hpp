// PostgreSQL's own waits for a row, which a bound session must not begin for its partner.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Before the version is locked in this mode or deleted.
void check_partners_hold(Relation table, ItemPointer row_id, LockTupleMode mode);

void check_partners_hold_for_update(Relation table, ItemPointer row_id, TupleTableSlot* new_row);

// After a dirty snapshot has found a row, as for a unique index.
void check_partners_hold(Relation table, const SnapshotData& dirty);

} // namespace mssql_locks
