// The latest deadlocks of all databases, in a ring of fixed size in shared memory. A new one displaces the oldest.
#pragma once

#include "mssql_locks/monitor/deadlock_report.hpp"

namespace mssql_locks {

extern const SharedRegion kHistoryRegion;

void record_deadlock(const Deadlock& deadlock);

// Oldest first. Checks no privilege.
ContextArray<Deadlock> recorded_deadlocks();

void clear_deadlock_history();

} // namespace mssql_locks
