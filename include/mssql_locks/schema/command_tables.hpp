// The enabled tables that a command is going to lock against their users, found before PostgreSQL queues for them.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Marks them for the lock time-out, and waits for them at low priority if the session has asked for that.
void approach_tables_of(Node* command);

// The same for a table, enabled or not, whose owner is about to lock it and its partitions exclusively.
void approach_table(Oid table);

} // namespace mssql_locks
