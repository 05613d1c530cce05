// Changes to the definitions of enabled tables. PostgreSQL's own lock comes first, and Sch-M after it.
#pragma once

#include "mssql_locks/backend/utility_call.hpp"

namespace mssql_locks {

// Runs a command that creates or changes a table, and returns whether it was one.
bool run_schema_change(const UtilityCall& call);

// Takes Sch-M for any other change that PostgreSQL announces.
void lock_for_object_access(ObjectAccessType access, Oid catalog, Oid object);

} // namespace mssql_locks
