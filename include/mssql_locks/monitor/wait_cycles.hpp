// Finds a cycle through a wait at low priority by following the waits that the views show.
#pragma once

#include "mssql_locks/monitor/observed_waits.hpp"

namespace mssql_locks {

struct WaitLink {
    ObservedWait wait;
    Blocker blocker; // the next in the cycle
};

// It starts with this session's wait. Empty if there is none, or if it is for a later wait at low priority to break.
ContextArray<WaitLink> find_own_cycle();

} // namespace mssql_locks
