// The latest deadlocks and long blocks of all databases, each in a ring of fixed size in shared memory. A new report
// displaces the oldest.
#pragma once

#include "mssql_locks/monitor/deadlock_report.hpp"

namespace mssql_locks {

extern const SharedRegion kHistoryRegion;

enum class History : std::uint8_t { Deadlocks, Blocks };

void record_report(History history, const Deadlock& report);

// Oldest first. Checks no privilege.
ContextArray<Deadlock> recorded_reports(History history);

void clear_reports(History history);

} // namespace mssql_locks
