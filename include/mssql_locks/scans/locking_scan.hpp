// The executor's side of the locking scan.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

extern "C" {
#include "nodes/extensible.h"
}

namespace mssql_locks {

extern const CustomScanMethods kLockingScanMethods;

inline bool is_locking_scan(const Plan* plan) {
    return IsA(plan, CustomScan) && reinterpret_cast<const CustomScan*>(plan)->methods == &kLockingScanMethods;
}

// Gives up what the plan's locking scans hold for the length of the statement. None of them may run again.
void release_statement_locks(PlanState* top);

} // namespace mssql_locks
