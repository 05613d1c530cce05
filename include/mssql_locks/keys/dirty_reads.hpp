// What a dirty read must mind: a rollback and a VACUUM can take an uncommitted row away at any time.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Fetches the TOAST values of the row in the slot while they are still there.
void detoast_dirty_row(Relation table, TupleTableSlot* row);

[[noreturn]] void raise_data_moved(Relation table);

} // namespace mssql_locks
