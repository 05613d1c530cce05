// Which foreign tables are postgres_fdw's, and so may lie on a shard.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// By its symbol, since the wrapper and the function can be given any name.
bool is_postgres_fdw_handler(Oid function);

bool is_postgres_fdw_server(Oid server);
bool is_postgres_fdw_table(Oid table);

} // namespace mssql_locks
