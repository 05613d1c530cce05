// On a shard: a statement's envelope becomes this transaction's settings, and hints on its tables.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// To be called when a schema is looked up. Analysis does that just before it waits for PostgreSQL's lock on a table,
// and the time-outs and the home must hold for that wait too.
void open_envelope_early();

// To be called when a statement has been analyzed.
void open_envelope(const char* source, Query* query);

// To be called as it starts, and at each fetch. A prepared statement or a cursor runs again after others, which had
// their own settings.
void reopen_envelope(const char* source);

} // namespace mssql_locks
