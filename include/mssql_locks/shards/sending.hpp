// Wraps postgres_fdw's routines, so that each statement that it sends has an envelope.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// To be called as a watched function is about to run. If it is postgres_fdw's handler, it will return our routines.
void wrap_postgres_fdw(FmgrInfo* function);

} // namespace mssql_locks
