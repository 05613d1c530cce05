// On a shard: a statement's envelope becomes this transaction's settings, and hints on its tables.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// To be called when a statement has been analyzed.
void open_envelope(const char* source, Query* query);

// To be called as it starts. A prepared one runs again after others, which had their own settings.
void reopen_envelope(const char* source);

} // namespace mssql_locks
