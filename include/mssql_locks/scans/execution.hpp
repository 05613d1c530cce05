// What happens as a statement starts: hints are checked, tables are locked and writes are intercepted.
#pragma once

#include "mssql_locks/hints/parser/hint_set.hpp"

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

void install_executor_hooks();

// Raises an error unless locking is enabled on the table.
void require_enabled_for(HintSet hints, Oid table);

// Holds Sch-S until the current memory context is reset, as a read of row versions does.
void hold_schema_stable(Oid table);

} // namespace mssql_locks
