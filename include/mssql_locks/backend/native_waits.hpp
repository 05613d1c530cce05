// Deadlocks that run through PostgreSQL's own locks. Its detector cannot see our waits, so we must find them.
#pragma once

#include "mssql_locks/backend/session.hpp"

namespace mssql_locks {

// To be called from time to time while this session waits. It also finds the cycles that run through parallel workers.
void break_lasting_cycles(Session& self);

} // namespace mssql_locks
