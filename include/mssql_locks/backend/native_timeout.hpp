// Makes mssql_locks.lock_timeout end a wait for PostgreSQL's own lock on an enabled table.
//
// A statement waits for that lock while it is parsed, before any hook hears of it. So a timer runs for as long as the
// setting is in force, and looks at what the process waits for. Its handler cannot read the catalogs. But every
// conflict over a table has a command on one side that wants more than a writer does, and that command marks the
// enabled tables among its own in shared memory.
#pragma once

#include "mssql_locks/backend/shared_memory.hpp"

namespace mssql_locks {

extern const SharedRegion kTableMarksRegion;

// Before the table is locked. The mark lasts until the transaction ends, and no command is running.
void mark_contested(Oid table);
void mark_database_contested(); // for a command that finds its tables as it goes
void note_marking_command(bool is_running);
void end_marking_transaction(XactEvent event);

// To be called after whatever may have stopped the timer, as every error does. Cannot fail.
void keep_native_timeout();

// For the setting's new value.
void restart_native_timeout(int timeout);

// While a wait has a time-out of its own.
void suspend_native_timeout(bool is_suspended);

} // namespace mssql_locks
