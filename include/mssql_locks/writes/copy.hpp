// COPY passes the planner and the executor by.
#pragma once

#include "mssql_locks/backend/utility_call.hpp"

namespace mssql_locks {

void run_copy(UtilityCall call);

} // namespace mssql_locks
