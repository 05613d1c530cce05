// The errors of a request that was not granted. Each gives SQL Server's error number in its detail.
#pragma once

#include "mssql_locks/backend/session.hpp"

namespace mssql_locks {

// These three describe the session's last request.
[[noreturn]] void raise_timeout(Session& self);
[[noreturn]] void raise_deadlock();
// For a victim that gets no error.
void log_deadlock();

[[noreturn]] void raise_no_room(Outcome outcome);

} // namespace mssql_locks
