// WAIT_AT_LOW_PRIORITY. PostgreSQL's queues let nobody pass, so such a wait stands in none: it holds nothing, and tries
// again and again. No other session's deadlock search sees it, so it looks for its own cycles, and is their victim.
#pragma once

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/backend/shared_memory.hpp"

namespace mssql_locks {

// A lock of PostgreSQL's that a command is going to take.
struct TableDemand {
    Oid table;
    LOCKMODE mode;
    Oid schema_lock; // the table on which it also takes Sch-M, if any
};

struct LowPriorityWait {
    Oid database;
    TableDemand demand; // the one that could not be met at the last try
    bool converting;
};

// A process in the way. The pid is 0 for a prepared transaction.
struct TableUser {
    int pid;
    Mode mode;       // what it holds of ours, or else
    LOCKMODE native; // of PostgreSQL's
    bool queued;
};

extern const SharedRegion kLowPriorityRegion;

// Takes all the locks, or else does what mssql_locks.abort_after_wait says and leaves the command to queue for them.
// The caller has checked that the user may take them.
void lock_at_low_priority(const ContextArray<TableDemand>& demands);

std::optional<LowPriorityWait> low_priority_wait_of(SessionId session);

// Those who hold something in the way or, if nobody does, queue for it. A process can be listed more than once.
ContextArray<TableUser> users_in_way(const LowPriorityWait& wait, SessionId waiter, const LockData& native_locks);

} // namespace mssql_locks
