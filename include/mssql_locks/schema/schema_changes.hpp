// Changes to the definitions of enabled tables.
#pragma once

#include "mssql_locks/backend/utility_call.hpp"

namespace mssql_locks {

// Runs a command that creates or changes a table, and returns whether it was one.
bool run_schema_change(const UtilityCall& call);

} // namespace mssql_locks
