// The planner inlines a function after hints have been pushed to their tables, which is too late for some.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

namespace mssql_locks {

// Whether the function has hints on a view or a WITH query, or reads a view that has.
bool must_not_be_inlined(Oid function);

} // namespace mssql_locks
